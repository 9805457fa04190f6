"""The settings files of the mosaic paper's pipeline (unibas-bmc/mosaicreconstruction)."""

import re
from dataclasses import dataclass

from teravox.errors import InputError
from teravox.formats import text
from teravox.scans.job_text import Tables

_LINE = re.compile(r'^[ \t"]*([A-Za-z]\w*)"?[ \t;,]+(.*?)[ \t;]*$', re.MULTILINE)
_FILTERS = {"paganin": ("paganin", "delta_beta"), "gauss": ("gaussian", "sigma_px")}


@dataclass(frozen=True)
class PaperSettings:
    """A param.txt: a name and a value on each line."""

    name: str
    values: dict[str, str]

    @classmethod
    def parse(cls, content: str, name: str) -> "PaperSettings | None":
        """Parse a param.txt; None if the text is something else."""
        values = {key.lower(): value.strip('"') for key, value in _LINE.findall(content)}
        return cls(name, values) if {"rawdatapath", "infofile"} <= values.keys() else None

    def numbers(self, key: str, count: int = 1) -> list[float] | None:
        if key not in self.values:
            return None
        typed = self.values[key]
        cells = [typed] if count == 1 else re.split(";" if ";" in typed else ",", typed)
        numbers = [number for cell in cells if (number := text.to_number(cell)) is not None]
        if not len(numbers) == len(cells) == count:
            wanted = "a number" if count == 1 else f"{count} numbers with commas between them"
            raise InputError(f"{self.name}: {key} is {typed!r}. Write {wanted}.")
        return numbers

    def heights(self) -> range | None:
        if "heightstep" not in self.values:
            return None
        found = re.fullmatch(r"(\d+)(?:\s*[-–]\s*(\d+))?", self.values["heightstep"])
        if found is None:
            raise InputError(f"{self.name}: heightstep is not like 2 or 1-3. Correct it.")
        return range(int(found[1]), int(found[2] or found[1]) + 1)

    def tables(self) -> Tables:
        """Convert the settings that do not depend on the data."""
        tables: Tables = {"scan": {}, "rings": {"method": "mean-projection"}}
        for key, ours in (("photonenergy", "energy_kev"), ("detdist", "distance_mm")):
            if value := self.numbers(key):
                tables["scan"][ours] = value[0]
        kind = self.values.get("projfiltertype", "none").lower()
        if kind != "none":
            width = self.numbers("projfilterwidth")
            if kind not in _FILTERS or width is None:
                raise InputError(
                    f"{self.name}: projfiltertype is {kind!r}. Give none, or paganin or gauss "
                    "with a projfilterwidth."
                )
            tables["phase"] = {"method": _FILTERS[kind][0], _FILTERS[kind][1]: width[0]}
        if zingers := self.numbers("zingercorrection"):
            tables["flats"] = {"zingers": bool(zingers[0])}
        if value_range := self.numbers("outputgrayscale", 2):
            tables["reconstruction"] = {"range": value_range}
        return tables

    def datasets(self) -> dict[str, str]:
        """Return the paths that detection would miss. The fly scan's number varies among tiles."""
        usual = {"frames": ("h5imagepath", "orca_image"), "angles": ("h5anglepath", "tomo1Rz1")}
        return {
            ours: self.values[key]
            for ours, (key, name) in usual.items()
            if key in self.values
            and not re.fullmatch(rf"/flyscan_\d+/scan_data/{name}", self.values[key], re.IGNORECASE)
        }

    def crop(self, width_px: int) -> dict[str, list[int]]:
        """Convert their margins to cut into our spans to keep."""
        margins = [int(margin) for margin in self.numbers("outputcrop", 4) or [0] * 4]
        return {
            key: [first, width_px - last]
            for key, (first, last) in (("crop_x_px", margins[:2]), ("crop_y_px", margins[2:]))
            if (first or last) and first + last < width_px
        }


def tile_folders(table: text.TextTable, heights: range | None) -> list[str]:
    """List the folders of an info.csv, by height and then by annulus."""
    folders, suffixes = (table.texts(table.column(title)) for title in ("scandir", "suffix"))
    steps, annuli = (table.numbers(table.column(title)) for title in ("heightstep", "ring"))
    names = [
        folder if suffix in ("", "0") else f"{folder}_{suffix}"
        for step, _, folder, suffix in sorted(zip(steps, annuli, folders, suffixes, strict=True))
        if heights is None or step in heights
    ]
    if not names:
        raise InputError(f"{table.name} lists no scan of the heights asked for. Check heightstep.")
    return names
