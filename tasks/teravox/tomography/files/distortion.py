"""The distortion that `scan.distortion` names: Discorpy's coefficients, or a dot grid."""

import io
import re
from contextlib import closing

import numpy as np
from numpy.polynomial import polynomial
from PIL import Image

from teravox import storage
from teravox.arrays import Float32
from teravox.errors import InputError
from teravox.formats import documents, text, tiff
from teravox.scans.files.lists import read_text
from teravox.scans.files.tiff import TiffFile
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.dot_grid import NoFit, fit_distortion

_PNG_OR_JPEG = (b"\x89PNG", b"\xff\xd8\xff")
_LINE = re.compile(
    r'[\s"]*(?P<name>[xy][ _]?cent(?:er|re)|factor[ _]?\d{1,2})'
    r'[\s"]*[:=,;\s][\s"]*(?P<value>.*?)[\s",;]*',
    re.IGNORECASE,
)
_FORM = "Write the lines xcenter = …, ycenter = …, factor0 = …, factor1 = … as Discorpy does."


def read_distortion(
    url: str, shape: tuple[int, int], *, bottom_row_first: bool = False, transposed: bool = False
) -> Distortion:
    """Read or fit the distortion of frames of `shape` (rows, columns), as they are read.

    The file describes the frames as they are stored, which the two flags of a `Tile` tell.
    """
    if not storage.exists(url) or storage.is_folder(url):
        raise InputError(f"{url}: no such file. Correct scan.distortion.")
    stored = (shape[1], shape[0]) if transposed else shape
    head = storage.read(url, 0, min(8, storage.size(url)))
    if head.startswith((*_PNG_OR_JPEG, *tiff.MAGIC)):
        try:
            distortion = fit_distortion(_picture(url, stored, is_tiff=head.startswith(tiff.MAGIC)))
        except NoFit as error:
            raise InputError(
                f"{url}: {error}. Give scan.distortion a sharp picture of a flat dot grid that "
                "fills the frame, or Discorpy's coefficients."
            ) from None
    else:
        distortion = _coefficients(read_text(url, max_mb=1), url)
    _check_covers(distortion, stored, url)
    x_px, y_px = distortion.centre_px
    y_px = stored[0] - 1 - y_px if bottom_row_first else y_px
    return distortion.model_copy(update={"centre_px": (y_px, x_px) if transposed else (x_px, y_px)})


def _picture(url: str, shape: tuple[int, int], is_tiff: bool) -> Float32:
    def check_size(rows: int, columns: int) -> None:
        if (rows, columns) != shape:
            raise InputError(
                f"{url} has {columns} × {rows} pixels, but the frames have {shape[1]} × "
                f"{shape[0]}. Crop and bin the picture in scan.distortion as the frames were."
            )

    if is_tiff:
        with closing(TiffFile(url)) as file:
            check_size(file.rows, file.columns)
            file.check_complete()
            return file.read(0, 0, file.rows).astype(np.float32)
    try:
        with Image.open(io.BytesIO(storage.read(url))) as image:
            check_size(image.height, image.width)
            return np.asarray(image.convert("F"), np.float32)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{url}: cut off or damaged ({error}). Copy it again.") from error


def _coefficients(content: str, url: str) -> Distortion:
    if content.lstrip().startswith("{"):
        content = _json_as_lines(content, url)
    values: dict[str, float] = {}
    for number, line in enumerate(content.split("\n"), 1):
        if not (found := _LINE.fullmatch(line.partition("#")[0])):
            if re.match(r"\W*(factor[ _]?\d|[xy][ _]?cent)", line.partition("#")[0], re.IGNORECASE):
                raise InputError(f"{url}, line {number}: it has no value. {_FORM}")
            continue
        name = re.sub(r"[ _]", "", found["name"].lower()).replace("centre", "center")
        if (value := text.to_number(found["value"])) is None or name in values:
            fault = "is given twice" if name in values else f"is {found['value']!r:.40}, no number"
            raise InputError(f"{url}, line {number}: {name} {fault}. {_FORM}")
        values[name] = value
    count = max(1, sum(name.startswith("factor") for name in values))
    names = ["xcenter", "ycenter", *(f"factor{power}" for power in range(count))]
    if missing := [name for name in names if name not in values]:
        raise InputError(f"{url} has no {missing[0]}. {_FORM} Or give a TIFF, PNG or JPEG picture.")
    x_px, y_px, *factors = (values[name] for name in names)
    return Distortion(centre_px=(x_px, y_px), factors=tuple(factors))


def _json_as_lines(content: str, url: str) -> str:
    """Rewrite Discorpy's other form, which has the factors in `list_fact`."""
    document = documents.parse_json(content, url)
    factors = document.pop("list_fact", None)
    document |= {
        f"factor{i}": f for i, f in enumerate(factors if isinstance(factors, list) else [])
    }
    return "\n".join(f"{name} = {value}" for name, value in document.items())


def _check_covers(distortion: Distortion, shape: tuple[int, int], url: str) -> None:
    """Refuse a model that folds the frame over, or that was measured for another frame."""
    (x_px, y_px), (rows, columns) = distortion.centre_px, shape
    corner_px = np.hypot(max(x_px, columns - 1 - x_px), max(y_px, rows - 1 - y_px))
    radii = np.linspace(0, corner_px, 512)
    with np.errstate(all="ignore"):
        scales = polynomial.polyval(radii, distortion.factors)
        is_sound = (np.diff(radii * scales) > 0) & (scales[1:] > 0.5) & (scales[1:] < 2)
    if not is_sound.all():
        raise InputError(
            f"{url}: the distortion is not monotonic, or scales by more than 2, from "
            f"{radii[is_sound.argmin()]:.0f} px off its centre, and frames of {columns} × {rows} "
            f"reach {corner_px:.0f} px. Measure it again with the crop and binning of the frames."
        )
