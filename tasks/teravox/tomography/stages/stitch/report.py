"""Two stitched projections for the report, with the tiles' edges marked."""

import numpy as np
from numpy.typing import NDArray

from teravox import figures, storage
from teravox.arrays import Float32, Float64
from teravox.summary import Figure, Section, Summary
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.projections import Projections

_LONGEST_PX = 1200
_SHORTEST_WIDTH_PX = 600
_DASH_PX = 6
_RED = (230, 60, 50)


def write_thumbnail(folder: str, stored: Projections, view: int, band: int, lines: Float32) -> None:
    """Store a band's part of the report's pictures, if they show this view."""
    if view in _shown(stored):
        stride = _stride(stored)
        thumbnail = lines[-stored.row_edges[band] % stride :: stride, ::stride]
        storage.write_npz(f"{folder}/glimpses/{view}-{band}.npz", lines=thumbnail)


def summary(folder: str, stored: Projections, geometry: MosaicGeometry, binning: int) -> Summary:

    parts = []
    for view in _shown(stored):
        urls = (f"{folder}/glimpses/{view}-{i}.npz" for i in range(len(stored.row_edges) - 1))
        grey = figures.grey(-np.vstack([storage.read_npz(url)["lines"] for url in urls]))
        zoom = max(1, _SHORTEST_WIDTH_PX // max(grey.shape))
        picture = np.dstack([grey.repeat(zoom, axis=0).repeat(zoom, axis=1)] * 3)
        caption = f"The projection at {np.degrees(stored.angles_rad[view]):.1f}°."
        if len(geometry.axes_px) > geometry.distances or geometry.folded:
            corner_px = np.array([stored.first_row * binning, geometry.canvas().first_u]) - 0.5
            _mark_tiles(picture, geometry, corner_px, zoom / _stride(stored) / binning)
            caption += " The dashes are the edges of the tiles, between which they are blended."
        storage.write(f"{folder}/projection-{view}.png", figures.png(picture))
        parts.append(Figure(file=f"projection-{view}.png", caption=caption))
    section = Section(title="Stitched projections", parts=tuple(parts))
    return section.summary({"geometry": {"projections": stored.angles}})


def _shown(stored: Projections) -> list[int]:
    square = np.abs(np.subtract(stored.angles_rad, stored.angles_rad[0] + np.pi / 2)).argmin()
    return sorted({0, int(square)})


def _stride(stored: Projections) -> int:
    return -(-max(stored.rows, stored.columns) // _LONGEST_PX)


def _mark_tiles(
    picture: NDArray[np.uint8], geometry: MosaicGeometry, corner_px: Float64, scale: float
) -> None:
    for tile in range(geometry.positions):
        for side in geometry.sides:
            box = (geometry.pose(tile, side).bounds(inner=True) - corner_px[:, None]) * scale
            for image, (ends, along) in ((picture, box), (picture.swapaxes(0, 1), box[::-1])):
                dashes = np.arange(max(int(along[0]), 0), min(int(along[1]), image.shape[1]))
                for end in ends[(ends >= 2 * scale) & (ends < len(image) - 2 * scale)]:
                    image[int(end), dashes[dashes // _DASH_PX % 3 == 0]] = _RED
