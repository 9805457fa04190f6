"""Mapping tables of points between a job's sample and its atlas."""

from collections.abc import Sequence

import numpy as np

from teravox.arrays import Float64
from teravox.atlas.files.published import ids_at, read_region_index
from teravox.errors import InputError
from teravox.formats import text
from teravox.formats.cells import unit_of_title
from teravox.registration.files.point_files import table_columns, table_points
from teravox.warping.files import load_transform

Row = list[str | int]

_REGION_COLUMNS = ["region", "acronym", "region_id"]
_TOLERANCE_MM = 1e-4


def mapped_table(
    table: text.TextTable,
    to_atlas: bool,
    transform_url: str,
    atlas_voxel_um: Sequence[float],
    public_url: str | None,
) -> list[Row]:
    """Give x, y and z in the other space, the region if `public_url` has any, then the rest."""
    try:
        transform = load_transform(transform_url)
    except FileNotFoundError:
        raise InputError(
            "The job has not registered its volume yet. Finish it: teravox run."
        ) from None
    given = _millimetres(table)
    mapped = transform.inverse_points(given) if to_atlas else transform(given)
    in_atlas = mapped.copy() if to_atlas else given
    if to_atlas:
        # Beside a fold, or at the edge of an elastix B-spline, some points have no origin.
        mapped[np.linalg.norm(transform(mapped) - given, axis=1) > _TOLERANCE_MM] = np.nan
    columns: list[Row] = [
        [axis, *("" if np.isnan(v) else f"{round(v, 6) + 0.0:.6f}" for v in values.tolist())]
        for axis, values in zip("xyz", mapped.T, strict=True)
    ]
    replaced = set(table_columns(table)[0])
    if public_url:
        from_corner_um = in_atlas * 1000 + np.array(atlas_voxel_um) / 2
        columns += _regions(public_url, from_corner_um)
        replaced |= {at for name in _REGION_COLUMNS if (at := table.find(name)) is not None}
    for column, title in enumerate(table.header):
        if column not in replaced:
            unit = "" if unit_of_title(title) else table.unit(column)
            heading = f"{title} [{unit}]" if unit else title
            columns.append([text.unguarded(cell) for cell in (heading, *table.texts(column))])
    return [list(row) for row in zip(*columns, strict=True)]


def _millimetres(table: text.TextTable) -> Float64:
    points = table_points(table)
    if points.space == "index":
        raise InputError(f"{table.name} counts voxels. Give the columns x, y and z in millimetres.")
    for row in table.rows:
        if len(row.cells) > table.width:  # The surplus would be missing from what is printed.
            raise InputError(
                f"{table.name}, line {row.line}: it has more cells than the header has names. "
                "Write decimal points, and put text that holds the separator in quotes."
            )
    return points.values.reshape(-1, 3) * (points.unit_um or 1000) / 1000


def _regions(public_url: str, points_um: Float64) -> list[Row]:
    regions = {r.id: r for r in read_region_index(public_url).regions if r.id}
    ids = ids_at(public_url, points_um).tolist()
    names = [regions[id].name if id else "" for id in ids]
    acronyms = [regions[id].acronym if id else "" for id in ids]
    return [
        [title, *cells]
        for title, cells in zip(_REGION_COLUMNS, (names, acronyms, ids), strict=True)
    ]
