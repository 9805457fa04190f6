"""Convert between rows and the library's series, and read the files that rows point to."""

import io
from functools import lru_cache

from PIL import Image

from teravox import storage
from teravox.errors import InputError
from teravox.sections.files.atlases import read_record
from teravox.sections.files.images import read_preview
from teravox.sections.propagation import propagate
from teravox.sections.records import ATLAS_RECORD, AtlasRecord, Cutting
from teravox.sections.series import SectionSeries, SerialSection
from teravox.sections.targets import TargetAtlas
from teravox_portal.anchoring.models import SectionRow, SeriesRow


def target_of(row: SeriesRow) -> TargetAtlas:
    return TargetAtlas.model_validate(row.target)


def propagated_series(row: SeriesRow) -> SectionSeries:
    """Load the series, with an anchoring for every section."""
    series = SectionSeries(**row.head, sections=()).with_sections(
        one.section for one in row.sections
    )
    cutting = Cutting.model_validate(row.cutting)
    return propagate(series, target_of(row), cutting.plane, cutting.flip)


def propagated_rows(row: SeriesRow) -> list[tuple[SectionRow, SerialSection]]:
    in_order = sorted(row.sections, key=lambda one: one.number)
    return list(zip(in_order, propagated_series(row).sections, strict=True))


def atlas_version(row: SeriesRow) -> str:
    """Return a fingerprint that changes whenever the job writes its atlas again."""
    try:
        return storage.fingerprint(f"{row.atlas_location}/{ATLAS_RECORD}")
    except (FileNotFoundError, InputError):
        raise InputError(
            f"The atlas of {row.dataset.name} is gone. Run its job and add it again."
        ) from None


def atlas_record(row: SeriesRow) -> AtlasRecord:
    record = _record(row.atlas_location, atlas_version(row))
    if record.target.size != target_of(row).size:
        raise InputError(f"The atlas of {row.dataset.name} has changed. Add its job again.")
    return record


@lru_cache(maxsize=16)
def _record(location: str, _version: str) -> AtlasRecord:
    return read_record(location)


def section_image(row: SectionRow) -> Image.Image | None:
    if row.preview and storage.exists(row.preview):
        return Image.open(io.BytesIO(storage.read(row.preview)))
    return read_preview(row.slide.location) if row.slide else None
