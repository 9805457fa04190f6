"""A first job for raw scans, from the files themselves or from the mosaic paper's settings."""

import re
from collections.abc import Callable

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.series import split_number
from teravox.scans import naming
from teravox.scans.description import Scan
from teravox.scans.files.describing import describe_scan
from teravox.scans.files.found import AmbiguousScan
from teravox.scans.files.lists import read_text
from teravox.scans.job_text import JobDraft, scan_notes
from teravox.scans.paper_settings import PaperSettings, tile_folders
from teravox.scans.settings import ScanSettings

Speller = Callable[[str], str]
"""How the job file writes a URL."""


def draft_scan_job(named: list[str], spell: Speller, layout: str | None = None) -> JobDraft:
    if paper := _paper_settings(named):
        return _converted(paper, named, spell)
    files = _as_patterns(named)
    draft = JobDraft({"scan": {"files": [spell(url) for url in files]}})
    draft.tables["scan"] |= {"layout": spell(layout)} if layout else {}
    _describe_into(draft, ScanSettings(files=tuple(files), layout=layout), tolerated=AmbiguousScan)
    return draft


def _describe_into(
    draft: JobDraft, settings: ScanSettings, tolerated: type[InputError]
) -> Scan | None:
    try:
        scan = describe_scan(settings)
    except tolerated as error:
        draft.open_question = str(error)
        return None
    draft.notes += scan_notes(scan)
    distances_mm = scan.distances_mm[0] if len(scan.distances_mm) == 1 else list(scan.distances_mm)
    draft.recorded["scan"] = {
        "pixel_size_um": scan.pixel_size_um,
        "energy_kev": scan.energy_kev,
        "distance_mm": distances_mm,
    }
    return scan


def _as_patterns(named: list[str]) -> list[str]:
    """Restore the glob that a shell has expanded, wherever one names just these files."""
    folders: dict[str, list[str]] = {}
    for url in named:
        folders.setdefault(urls.parent(url), []).append(url)
    patterns = []
    for folder, inside in folders.items():
        before, _, after = split_number(urls.name(inside[0]))
        guesses = ("*", f"*{naming.suffix(urls.name(inside[0]))}", f"{before}*{after}")
        globs = (urls.join(folder, guess) for guess in guesses if len(inside) > 3)
        found = next((glob for glob in globs if set(storage.glob(glob)) == set(inside)), None)
        patterns += [found] if found else inside
    return patterns


def _paper_settings(named: list[str]) -> PaperSettings | None:
    """Parse a param.txt that is named, or that lies in a named folder of nothing but text."""
    if len(named) == 1 and storage.is_folder(named[0]):
        named = [entry.url for entry in storage.list_folder(named[0])]
        if any(naming.suffix(url) not in (".txt", ".csv") for url in named):
            return None
    elif len(named) == 1 and naming.suffix(named[0]) == ".csv":
        named = [entry.url for entry in storage.list_folder(urls.parent(named[0]))]
    texts = (url for url in named if naming.suffix(url) == ".txt" and storage.exists(url))
    return next(filter(None, (PaperSettings.parse(read_text(url), url) for url in texts)), None)


def _converted(paper: PaperSettings, named: list[str], spell: Speller) -> JobDraft:
    table_url = _info_table(paper, named)
    names = tile_folders(text.parse_table(read_text(table_url), table_url), paper.heights())
    beside, stated = urls.parent(paper.name), paper.values["rawdatapath"].replace("\\", "/")
    places = [urls.absolute(stated, base=beside), urls.absolute(stated), beside]
    places += [url for url in named if storage.is_folder(url)]
    raw = next((url for url in places if storage.exists(urls.join(url, names[0]))), places[0])
    files = [urls.join(raw, name) for name in names]

    draft = JobDraft(paper.tables(), notes=[f"Converted from {urls.name(paper.name)}."])
    draft.tables["scan"]["files"] = [spell(url) for url in files]
    if datasets := paper.datasets():
        draft.tables["scan.datasets"] = datasets
    settings = ScanSettings.model_validate({"files": files, "datasets": datasets})
    scan = _describe_into(draft, settings, tolerated=InputError)
    if scan and scan.pixel_size_um:
        reach_mm = max(abs(tile.axis_offset_mm or 0) for tile in scan.tiles)
        width_px = scan.tiles[0].columns + round(2e3 * reach_mm / scan.pixel_size_um)
        draft.tables.setdefault("reconstruction", {}).update(paper.crop(width_px))
    elif any(paper.numbers("outputcrop", 4) or ()):
        draft.notes.append(
            f"outputcrop {paper.values['outputcrop']} needs the volume's width: set crop_x_px and "
            "crop_y_px under [reconstruction]."
        )
    rows = paper.numbers("ycrop", 2)
    if rows and rows != [1, scan.tiles[0].rows if scan else 2048]:
        draft.notes.append("ycrop is not carried over: set crop_z_px under [reconstruction].")
    return draft


def _info_table(paper: PaperSettings, named: list[str]) -> str:
    """Find info.csv as named, as stated (often another machine's path) or beside the settings."""
    stated = paper.values["infofile"].replace("\\", "/")
    stated = re.sub(r"\.xlsx?$", ".csv", stated, flags=re.IGNORECASE)
    beside = urls.parent(paper.name)
    places = [url for url in named if naming.suffix(url) == ".csv"]
    places += [urls.absolute(stated, base=beside), urls.absolute(stated)]
    places += storage.glob(urls.join(beside, urls.name(stated)))
    for url in filter(storage.exists, places):
        return url
    raise InputError(
        f"{paper.name}: its infofile {stated} is missing. Save that table as CSV beside this file, "
        "or name it after this one."
    )
