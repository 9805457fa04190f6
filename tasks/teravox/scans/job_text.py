"""The text of a first job file, with a comment on every line that a user may want to change."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from teravox.scans.description import Scan

Tables = dict[str, dict[str, Any]]

_SCAN: tuple[tuple[str, Any, str], ...] = (
    ("files", [], ""),
    ("pixel_size_um", 0.65, "on the detector; values in 1/mm and an atlas need it"),
    ("energy_kev", 38, "phase retrieval needs it"),
    ("distance_mm", 50, "from sample to detector; phase retrieval needs it"),
    ("centre_px", 1023.5, "absent: found from the data"),
    ("axis", "horizontal", "if the camera lay on its side"),
    ("distortion", "dots.tif", "a picture of a dot grid, or Discorpy's coefficients"),
    ("orientation", "RIA", "where x, y and z increase to; absent: found by the registration"),
    ("rotation_sense", "reversed", "files do not record it, and the wrong one mirrors the sample"),
    ("angles", "angles.txt", "one a line, in degrees or radians"),
    ("angle_range_deg", [0, 180], "or the first and last of evenly spaced angles"),
    ("flats", ["flats/*.tif"], 'or "none"'),
    ("darks", ["darks/*.tif"], 'or "none"'),
    ("positions", "positions.csv", "of the tiles, with the columns name, x_mm and z_mm"),
    ("exclude_frames", [0, [100, 120]], "projections counted from 0"),
)
_OFFERED: dict[str, tuple[tuple[str, Any, str], ...]] = {
    "scan": _SCAN,
    "volume": (
        ("source", "", ""),
        ("voxel_size_um", [25, 25, 25], "x, y, z; overrides the file"),
        ("orientation", "RIA", "where x, y and z increase to; absent: found by the registration"),
    ),
    "flats": (
        ("mode", "mean", "mean | median | interpolated | pca"),
        ("zingers", True, "replace lone bright pixels"),
    ),
    "rings": (("method", "detector", "detector | mean-projection | none"),),
    "phase": (
        ("method", "paganin", "none | paganin | gaussian | ctf | bac"),
        ("delta_beta", 140, "choose it with teravox preview"),
    ),
    "reconstruction": (
        ("range", [-0.01, 0.10], "1/mm at grey 0 and 65535; absent: chosen from the data"),
        ("binning", 2, "detector pixels to a voxel"),
    ),
    "publish": (("formats", ["precomputed", "tiff"], "precomputed | ome-zarr | tiff"),),
    "atlas": (("name", "allen_mouse_25um", "or the files template, annotation and ontology"),),
}
_GO_WITH = {
    "scan": ("flats", "rings", "phase", "reconstruction", "publish", "atlas"),
    "volume": ("publish", "atlas"),
}


@dataclass
class JobDraft:
    tables: Tables
    """What the job says."""
    recorded: Tables = field(default_factory=dict)
    """What the files say. It is shown but not set, so that the files stay the one source."""
    notes: list[str] = field(default_factory=list)
    open_question: str | None = None
    """What the user has to settle before the job can run."""

    def text(self) -> str:
        remarks = self.notes + ([f"TO DO: {self.open_question}"] if self.open_question else [])
        lines = [f"# {_one_line(remark)}" for remark in remarks]
        lines += ["# Paths start at this file. To use a line, remove the # before it.", ""]
        lines.append(_line("output", "out", "a folder, s3://… or gs://…"))
        source = next(iter(self.tables))
        for name in dict.fromkeys([source, *_GO_WITH.get(source, ()), *self.tables]):
            # An empty table means its defaults, but an atlas has none.
            is_on = name in self.tables or name != "atlas"
            lines += ["", f"[{name}]" if is_on else f"# [{name}]"]
            lines += _keys(name, self.tables.get(name, {}), self.recorded.get(name, {}))
        return "\n".join(lines) + "\n"


def _keys(table: str, given: Mapping[str, Any], recorded: Mapping[str, Any]) -> list[str]:
    offered = {key: (example, remark) for key, example, remark in _OFFERED.get(table, ())}
    lines = []
    for key in dict.fromkeys([*offered, *given]):
        example, remark = offered.get(key, (None, ""))
        if key in given:
            lines.append(_line(key, given[key], remark))
        elif recorded.get(key):
            lines.append(_line(f"# {key}", recorded[key], "as the files say"))
        else:
            lines.append(_line(f"# {key}", example, remark))
    return lines


def _line(key: str, value: Any, remark: str) -> str:
    """Format a setting. JSON's values are also TOML's, but for one control character."""
    is_long = isinstance(value, list) and len(json.dumps(value)) > 80
    spelt = json.dumps(value, ensure_ascii=False, indent=4 if is_long else None)
    setting = f"{key} = {spelt}".replace("\x7f", "\\u007f")
    return f"{setting:<35} # {remark}" if remark else setting


def _one_line(remark: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in remark)


def scan_notes(scan: Scan) -> list[str]:
    tile, count = scan.tiles[0], len(scan.tiles)
    flats = " + ".join(str(each.frames.count) for each in tile.flats) or "no"
    darks = tile.darks.count if tile.darks else "no"
    tiles = "1 tile" if count == 1 else f"{count} tiles"
    distances = f" at {len(scan.further_tiles) + 1} distances" if scan.further_tiles else ""
    return [
        f"{scan.format}: {tiles}{distances} of {tile.columns} × {tile.rows} pixels ({tile.dtype}).",
        f"{tile.frame_count} projections over {tile.angles.covered_deg:.4g}°, {flats} flats and "
        f"{darks} darks{'' if count == 1 else ' in the first'}.",
        *scan.warnings,
    ]
