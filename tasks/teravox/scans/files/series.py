"""Group a scan's numbered files into series, and list the frames of a TIFF or EDF series."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace

from teravox import urls
from teravox.formats.series import split_number
from teravox.parallel import in_threads
from teravox.scans import naming
from teravox.scans.description import FrameRun, Frames, extended
from teravox.scans.files.edf import EdfFile
from teravox.scans.files.folders import Kind, kind_of
from teravox.scans.files.found import Stack, check_size, joined
from teravox.scans.files.tiff import TiffFile
from teravox.storage import Entry


@dataclass(frozen=True)
class FileSeries:
    kind: Kind
    entries: tuple[Entry, ...]

    @property
    def url(self) -> str:
        return self.entries[0].url

    @property
    def name(self) -> str:
        return naming.stem(urls.name(self.url))

    @property
    def size(self) -> int:
        return sum(entry.size for entry in self.entries)

    def apart(self) -> list["FileSeries"]:
        """Split into one series for each file."""
        return [FileSeries(self.kind, (entry,)) for entry in self.entries]


def series_among(entries: Iterable[Entry]) -> list[FileSeries]:
    """Group files into series, in the order given.

    Each HDF5 file is a series of its own, and files that hold no frames are left out.
    """
    groups: dict[tuple[str, str, str], list[Entry]] = defaultdict(list)
    order = {entry: number for number, entry in enumerate(entries)}
    for entry in sorted(order, key=lambda entry: urls.natural_order(entry.url)):
        if not entry.is_folder:
            before, _, after = split_number(urls.name(entry.url))
            groups[urls.parent(entry.url), before.casefold(), after.casefold()].append(entry)
    found = []
    for group in groups.values():
        if kind := kind_of(group[0]):
            series = FileSeries(kind, tuple(group))
            found += series.apart() if kind == "hdf5" else [series]
    return sorted(found, key=lambda series: order[series.entries[0]])


def image_stack(series: FileSeries) -> Stack:
    """Describe a series' frames, opening one file of each size and assuming the rest are alike."""
    sizes = {entry.size: entry.url for entry in reversed(series.entries)}
    threads = 1 if urls.is_local(series.url) else 16
    opened = in_threads(lambda url: _inspect_file(series.kind, url), sizes.values(), threads)
    by_size = dict(zip(sizes, opened, strict=True))
    common = joined([by_size[series.entries[0].size], *by_size.values()])
    runs: list[FrameRun] = []
    for entry in series.entries:
        whole = by_size[entry.size].frames.runs[0]
        if whole.stop > 1 or not _extend(runs, entry.url):
            runs.append(_run_of(whole, entry.url))
    frames = Frames(runs=tuple(runs))
    check_size(series.url, (frames.count, common.rows, common.columns), common.dtype)
    return replace(common, frames=frames)


def _inspect_file(kind: Kind, url: str) -> Stack:
    image: TiffFile | EdfFile = TiffFile(url) if kind == "tiff" else EdfFile(url)
    with closing(image):
        image.check_complete()
        run = FrameRun(format="tiff" if kind == "tiff" else "edf", file=url, stop=image.count)
        stack = Stack(url, Frames(runs=(run,)), image.rows, image.columns, image.dtype.name)
        return stack.as_sum(image.summed) if isinstance(image, EdfFile) else stack


def _run_of(whole: FrameRun, url: str) -> FrameRun:
    before, digits, after = split_number(urls.name(url))
    if whole.stop > 1 or not digits:
        return whole.model_copy(update={"file": url})
    file, number = url.removesuffix(urls.name(url)) + before, int(digits)
    first = {"file": file, "start": number, "stop": number + 1}
    return whole.model_copy(update=first | {"numbering": (len(digits), after)})


def _extend(runs: list[FrameRun], url: str) -> bool:
    """Add a file of one frame to the last run, if its name goes on from there."""
    digits = split_number(urls.name(url))[1]
    if not (runs and runs[-1].numbering and digits and runs[-1].locate(int(digits))[0] == url):
        return False
    if numbers := extended(runs[-1].numbers, int(digits)):
        runs[-1] = runs[-1].model_copy(update={"stop": numbers.stop, "step": numbers.step})
    return bool(numbers)


def as_sinograms(stack: Stack) -> Stack:
    """Reinterpret a file whose pages are sinograms, so that its rows are the frames."""
    first, (file,) = stack.frames.runs[0], stack.frames.files()
    dataset = first.dataset_of(first.start) if first.format == "hdf5" else ""
    run = FrameRun(format=first.format, file=file, dataset=dataset, sinograms=True, stop=stack.rows)
    return replace(stack, frames=Frames(runs=(run,)), rows=stack.frames.count)
