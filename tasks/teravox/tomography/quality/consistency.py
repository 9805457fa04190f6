"""What all views of a parallel beam have in common, if the specimen stays within the field.

Air is zero. The total of each row is the mass of its slice, and the centre of mass is that of the
slice, so it follows a sinusoid about the axis (the first two conditions of Helgason and Ludwig).
"""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float32, Float64, Mask, robust_sigma
from teravox.checks import Check

MOMENTS = 6
_SECTORS = 36
_MOST_SHARE = 0.03
_EDGE_SHARE = 0.1
"""Of the specimen's depth: the most that a row which holds all of it has at its edges."""
_STEADIEST_BEAM = 0.002
"""No air is nearer to zero than this, however faint the specimen."""
_HARDENING = 0.05
"""Of a view's total, per unit of depth: beam hardening and scatter take most from dense views."""
_LEAST_STRAY_PX = 0.5

AIR, TOTAL, CENTRE = "air", "view total", "centre of mass"

Curves = dict[str, tuple[Float64, Float64]]


@dataclass(frozen=True)
class Evidence:
    """A check, and the curves against the angle in degrees that show it."""

    check: Check
    curves: Curves | None = None
    label: str = ""
    caption: str = ""


def row_moments(transmission: Float32, edge_px: int) -> Float32:
    """Reduce each row to its line integral p at both edges, Σp, Σp·column, Σp² and Σp² of p < 0."""
    lines = -np.log(np.maximum(transmission, np.float32(1e-6)))
    columns = np.arange(lines.shape[1], dtype=np.float32)
    edges = lines[:, :edge_px].mean(axis=1), lines[:, -edge_px:].mean(axis=1)
    sums = lines.sum(axis=1), (lines * columns).sum(axis=1), (lines * lines).sum(axis=1)
    return np.column_stack([*edges, *sums, (np.minimum(lines, 0) ** 2).sum(axis=1)])


@dataclass
class ViewMoments:
    moments: Float64
    """`row_moments` as (view, row, moment)."""
    angles_rad: Float64
    columns: int
    centre_px: float
    depth: float
    """About the specimen's greatest line integral."""

    def __post_init__(self) -> None:
        # Rows that lack views, as at the ends of a helical scan, are stored as zeros.
        self.moments = self.moments[:, (self.moments[..., 4] > 0).all(axis=0)]
        self._edges = self.moments[..., :2]
        self._degrees = np.degrees(self.angles_rad)
        means = self.moments[..., 2].mean(axis=0) - self.columns * self._edges.mean(axis=(0, 2))
        self.depth = max(self.depth, float(means.max(initial=0)) / self.columns)

    def air(self) -> Evidence:
        """Check the clearest edges. The specimen may swing into them in a few views."""
        if not self._edges.size:
            return Evidence(Check.not_applicable(AIR, "No row holds anything."))
        usual = np.median(self._edges, axis=0)
        # The flats' noise is alike in every view, and differs from row to row.
        fixed = _noise(usual) if len(usual) > 2 else _noise(self._edges) / 3
        clear = usual <= np.percentile(usual, 10) + _EDGE_SHARE * self.depth + 4 * fixed
        sides = np.array(
            [self._edges[:, rows, i].mean(axis=1) for i, rows in enumerate(clear.T) if rows.any()]
        )
        sectors, noise = _sector_means(sides.T)
        means, air = sectors.min(axis=1), sides.min(axis=0)
        noise = float(np.hypot(noise, fixed / (clear.sum() / len(sides)) ** 0.5))
        value = max(float(np.percentile(np.abs(means), 75)), -float(means.min()))
        depth = max(self.depth, 1e-6)
        check = Check.at_most(
            AIR,
            100 * value / depth,
            100 * (_MOST_SHARE + (_STEADIEST_BEAM + 4 * noise) / depth),
            "%",
            f"The air beside the specimen has line integrals from {means.min():.2g} to "
            f"{means.max():.2g}, where the specimen's reach about {self.depth:.2g}.",
            "The beam differed between the flats and the projections, which shifts all values. "
            'Leave flats.exposure out or give the right factor, try flats.mode = "interpolated" '
            'or "pca", or give other scan.flats.',
        )
        caption = "The line integral of the air in each view, which should be zero."
        return Evidence(check, {"air": (self._degrees, air)}, "line integral", caption)

    def mass(self) -> list[Evidence]:
        """Check the total and the centre of mass of the rows that hold all of the specimen."""
        inside = self._inside()
        left, right, total, first, squares, bright = self.moments[:, inside].sum(axis=1).T
        count = self.columns
        reason = "The specimen leaves the field in some views, in every row."
        if inside.any():
            reason = "The rows that hold all of the specimen show more noise or fringes than mass."
        # The logarithm of strong fringes adds about `bright` to a total, and unevenly.
        least = max(10 * _noise(total), 10 * bright.mean())
        if not total.mean() > max(least, 1e-3 * self.depth * count * inside.sum()):
            return [Evidence(Check.not_applicable(name, reason)) for name in (TOTAL, CENTRE)]
        # A beam that is uneven across the field would pull the centre, so the air is levelled.
        pull_px = (right - left) * count * (count + 1) / 12 / total
        centres = first / total - pull_px - self.centre_px
        # That is a guess at the air behind the specimen. And absorption that comes and goes, for
        # whatever reason, may do so at the specimen's rim.
        width_px = float((total**2 / squares).mean() / inside.sum())
        unsteady = _sector_means(total)[0].std() / total.mean()
        unsure_px = (np.abs(_sector_means(pull_px)[0]).mean() + unsteady * width_px) / 2
        limit_px = max(_LEAST_STRAY_PX, 0.002 * width_px) + float(unsure_px)
        return [self._total(total), self._centre(centres, limit_px)]

    def _inside(self) -> Mask:
        edges = np.abs(self._edges).max(axis=2)
        means, noise = _sector_means(edges) if edges.size else (edges, 0.0)
        limit = _EDGE_SHARE * self.depth / 2 + 4 * noise + 1.2 * _noise(self._edges)
        return np.asarray(means.max(axis=0, initial=0) < limit)

    def _total(self, total: Float64) -> Evidence:
        percent = 100 * (total / np.median(total) - 1)
        means, noise = _sector_means(percent)
        worst = int(np.abs(means).argmax())
        check = Check.at_most(
            TOTAL,
            abs(means[worst]),
            100 * (_MOST_SHARE + _HARDENING * self.depth) + 4 * noise,
            "%",
            f"The total absorption of a view is furthest from the usual, by {means[worst]:+.2g}%, "
            f"near {_sector_means(self._degrees)[0][worst] % 360:.0f}°.",
            "The beam changed, something entered the field, or the specimen moved along the axis, "
            "dried or shrank. Leave such views out with scan.exclude_frames; for the beam, leave "
            'flats.exposure out or try flats.mode = "pca".',
        )
        curves = {"total": (self._degrees, percent)}
        return Evidence(check, curves, "% from the usual", "The total absorption of each view.")

    def _centre(self, centres: Float64, limit_px: float) -> Evidence:
        design = np.column_stack([np.cos(self.angles_rad), np.sin(self.angles_rad)])
        sinusoid = design @ np.linalg.lstsq(design, centres)[0]
        means, noise = _sector_means(centres - sinusoid)
        stray_px = float(np.sqrt(np.mean(means**2)))
        check = Check.at_most(
            CENTRE,
            stray_px,
            limit_px + 3 * noise,
            "px",
            f"The centre of mass strays {stray_px:.2g} px (RMS) from a circle about the axis.",
            "The axis is misplaced, the angles are wrong, or the specimen moved during the scan. "
            "Compare centres with `teravox preview` and set scan.centre_px, check "
            "scan.angle_range_deg, or give the movement as scan.shifts.",
        )
        curves = {"measured": (self._degrees, centres), "sinusoid": (self._degrees, sinusoid)}
        caption = "The centre of mass of each view, and the nearest sinusoid about the axis."
        return Evidence(check, curves, "px from the axis", caption)


def _noise(series: Float64) -> float:
    """Estimate the noise from one view to the next."""
    return robust_sigma(np.diff(series, 2, axis=0)) / 6**0.5


def _sector_means(series: Float64) -> tuple[Float64, float]:
    """Average runs of views, and estimate the noise of such a mean."""
    sectors = np.array_split(series, min(_SECTORS, len(series)))
    means = np.array([sector.mean(axis=0) for sector in sectors])
    return means, _noise(series) / len(sectors[-1]) ** 0.5
