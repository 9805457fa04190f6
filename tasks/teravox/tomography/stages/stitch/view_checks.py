"""The checks of every view, from the moments that each task takes of a few of its rows."""

from itertools import product

import numpy as np

from teravox import figures, storage
from teravox.arrays import Float32, Indices, spread
from teravox.checks import Check
from teravox.parallel import in_threads
from teravox.tomography.files.projections import Projections
from teravox.tomography.quality.consistency import (
    AIR,
    CENTRE,
    MOMENTS,
    TOTAL,
    Evidence,
    ViewMoments,
)
from teravox.tomography.stages.exposure import NO_AIR, AirRecord

_ROWS = 64


def sampled_rows(stored: Projections, band: int) -> Indices:
    """Choose the rows of a band whose moments are taken, counted from its first."""
    rows, (top, bottom) = spread(stored.rows, _ROWS), stored.row_edges[band : band + 2]
    return np.asarray(rows[(rows >= top) & (rows < bottom)] - top)


def edge_px(record: AirRecord, binning: int) -> int:
    """Choose how many columns stand for the air at an edge."""
    widths = [each.width_px for own in record.windows for each in own]
    return max(1, min(widths, default=0) // 2 // binning)


def write_moments(folder: str, band: int, angle_block: int, moments: list[Float32]) -> None:
    storage.write_npz(_url(folder, band, angle_block), moments=moments)


def view_checks(
    folder: str, stored: Projections, record: AirRecord, has_air: bool, is_hologram: bool
) -> list[Check]:
    if is_hologram or not has_air:
        reason = "A hologram shows fringes, and not the line integrals." if is_hologram else NO_AIR
        return [Check.not_applicable(name, reason) for name in (AIR, TOTAL, CENTRE)]
    bands, blocks = (range(len(edges) - 1) for edges in (stored.row_edges, stored.angle_edges))
    parts = iter(
        in_threads(storage.read_npz, [_url(folder, *at) for at in product(bands, blocks)], 32)
    )
    moments = np.hstack([np.vstack([next(parts)["moments"] for _ in blocks]) for _ in bands])
    views = ViewMoments(
        moments.reshape(stored.angles, -1, MOMENTS).astype(np.float64),
        np.array(stored.angles_rad),
        stored.columns,
        stored.centre_px,
        record.depth,
    )
    checks = [_illustrated(folder, views.air())]
    if stored.cone:
        reason = "In a cone beam, a part's magnification changes as it turns."
        return checks + [Check.not_applicable(name, reason) for name in (TOTAL, CENTRE)]
    return checks + [_illustrated(folder, each) for each in views.mass()]


def _illustrated(folder: str, evidence: Evidence) -> Check:
    if not (evidence.curves and evidence.check.failed):
        return evidence.check
    name = f"{evidence.check.name.replace(' ', '-')}.svg"
    storage.write(
        f"{folder}/{name}", figures.plot_svg(evidence.curves, "angle (°)", evidence.label)
    )
    return evidence.check.showing(name, evidence.caption)


def _url(folder: str, band: int, angle_block: int) -> str:
    return f"{folder}/moments/{band}-{angle_block}.npz"
