"""A slab of the volume under each of several settings, and the page that compares them."""

import numpy as np

from teravox import storage
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.checks import Check, merged_checks, verdict
from teravox.reporting.report import verdict_block
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.tomography import preview
from teravox.tomography.stages.reconstruct.report import binned_picture
from teravox.tomography.stages.reconstruct.slicing import Slicer, Slicing, size_bound

_DETAIL_PX, _WHOLE_PX = 256, 520


class PreviewSlab(Stage):
    kind = "tomography.preview_stripe"
    kept = True

    slicing: Slicing

    @property
    def pictures_url(self) -> str:
        return f"{self.folder}/pictures.npz"

    def estimate(self) -> Estimate:
        depth, height, width = self.slicing.planned_shape
        read_bytes, reads = self.slicing.reading(depth)
        largest = (depth, size_bound(height), size_bound(width))
        return Estimate(
            memory_bytes=self.slicing.peak_bytes(largest) + 4 * largest[1] * largest[2],
            cpu_seconds=self.slicing.cpu_seconds((depth, height, width)),
            read_bytes=read_bytes,
            reads=reads,
            writes=1,
        )

    def run(self, index: int) -> None:
        slicer = Slicer(self.slicing)
        depth, height, width = slicer.extent.shape
        middle, down = np.empty((height, width), np.float32), np.empty((depth, width), np.float32)

        def take(z: int, y: int, rows: Float32) -> None:
            if z == depth // 2:
                middle[y : y + len(rows)] = rows
            if y <= height // 2 < y + len(rows):
                down[z] = rows[height // 2 - y]

        slicer.make(Box.of(slicer.extent.shape), take)
        size = min(_DETAIL_PX, width // 2)
        axis, aside = (slice(at - size // 2, at + size // 2) for at in (width // 2, width * 3 // 4))
        pictures = {
            "whole": binned_picture(middle, -(-width // _WHOLE_PX)),
            "axis": middle[axis, axis],
            "aside": middle[axis, aside],
            "depth": down[:, axis],
        }
        per_mm = {name: image / np.float32(slicer.unit_mm) for name, image in pictures.items()}
        storage.write_npz(self.pictures_url, **per_mm)


class PreviewPage(Stage):
    kind = "tomography.preview_page"

    variants: tuple[tuple[str, str], ...]
    """The job lines of each, and the URL of its pictures."""
    slices: tuple[int, int]
    summaries: tuple[str, ...]
    """The URLs of what the earlier stages found."""
    warnings: tuple[str, ...] = ()
    checked_by: tuple[tuple[str, ...], ...] = ()
    """For each variant, which of those summaries are its own."""
    judged: tuple[str, ...] = ()
    """Those of the variant that has the job's settings, if one has. They make the verdict."""

    @property
    def parts_outside(self) -> tuple[str, ...]:
        """Not under `public/`, since warnings name the user's files."""
        return ("index.html",)

    def estimate(self) -> Estimate:
        return Estimate(cpu_seconds=1, reads=len(self.variants) + len(self.summaries), writes=1)

    def run(self, index: int) -> None:
        summaries = [storage.read_model(url, Summary) for url in self.summaries]
        centres = {s.result.get("geometry", {}).get("centre_px") for s in summaries} - {None}
        about = f"Slices {self.slices[0]} to {self.slices[1] - 1}"
        about += f", with the axis at column {centres.pop():g}." if len(centres) == 1 else "."
        warnings = list(dict.fromkeys(sum((one.warnings for one in summaries), self.warnings)))
        variants = [(lines, storage.read_npz(url)) for lines, url in self.variants]
        found = {
            url: _with_pictures(url, one)
            for url, one in zip(self.summaries, summaries, strict=True)
        }
        checks = merged_checks(found[url] for url in self.judged or found)
        own = [merged_checks(found[url] for url in urls) for urls in self.checked_by]
        page = preview.page(variants, about, warnings, verdict_block(checks, verdict(checks)), own)
        storage.write(self.staged("index.html"), page.encode())


def _with_pictures(url: str, summary: Summary) -> list[Check]:
    """Give a stage's checks, with the evidence of the failed ones as data URLs."""
    folder = "/work/stages/".join(url.removesuffix("/summary.json").rsplit("/work/receipts/", 1))
    return [
        check.showing(preview.data_url(storage.read(f"{folder}/{check.picture}")), check.caption)
        if check.failed and check.picture
        else check.model_copy(update={"picture": None})
        for check in summary.checks
    ]
