"""Fit the terms of one link to its pixels, by Gauss-Newton steps."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from teravox.arrays import Float64
from teravox.tomography.alignment.comparing import Comparison, Disagreement, Region
from teravox.tomography.alignment.detail import Detail
from teravox.tomography.alignment.links import Link, Pair
from teravox.tomography.alignment.measurements import Measured
from teravox.tomography.alignment.poses import Window
from teravox.tomography.alignment.terms import AXIS, LAG, PER_TILE, TOP, Fit, Kind, Model, Rows

_MOST_STEPS = 20
_LOOSE_PX = 30
"""The prior that keeps an offset in place if the link does not show it."""
_STALE_LAG_PX = 0.2


@dataclass(frozen=True)
class LinkFit:
    parameters: Float64
    fit: Fit
    equations: Rows
    detail: Detail
    disagreement: Disagreement
    down_px: Measured | None
    across_px: Measured | None
    """`TOP` and `AXIS` of the second side."""
    columns: int
    """Of the overlap."""
    is_exact: bool

    @property
    def sigma_px(self) -> float:
        return min(each.sigma for each in (self.down_px, self.across_px) if each)

    @property
    def trust(self) -> float:
        """From 1 if the sides differ by their noise alone, to 0."""
        share, sigma, _ = self.disagreement
        share *= self.is_exact
        return float(np.exp(-max(share - 2 * min(sigma, 0.25), 0) / 0.1))

    @property
    def merit(self) -> float:
        """A narrow overlap may hold one edge alone, which is easily its own mirror image."""
        return float(self.trust * self.columns**0.5 / (self.sigma_px + 0.05))


@dataclass
class Refiner:
    link: Link
    kinds: Collection[Kind]
    views: int
    steady: bool = False
    _read: dict[tuple[tuple[Window, Window], float, bool], Pair] = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return Model(1 if self.link.is_opposite else 2, 0, self.kinds)

    def refine(self, start: Float64, coarse: Pair, detail: Detail) -> LinkFit | None:
        """Begin with this detail, and go on to finer detail while that tells more."""
        best = None
        while windows := self.link.windows(self.link.placed(coarse, start), self.views):
            found = self._converge(start, windows, detail)
            if found is None or (best and found.merit < best.merit):
                break
            best, start = found, found.parameters
            if detail.sigma_px < 1.7 or found.trust < 0.01:
                break
            detail = replace(detail, sigma_px=max(detail.sigma_px / 2.5, 1))
        return best

    def _converge(
        self, start: Float64, windows: tuple[Window, Window], detail: Detail
    ) -> LinkFit | None:
        model, parameters, lag_px = self.model, start.copy(), float(start[PER_TILE + LAG])
        mapping = model.link(0, model.tiles - 1)
        region: Region | None = None
        for count in range(_MOST_STEPS):
            if abs(parameters[PER_TILE + LAG] - lag_px) > _STALE_LAG_PX:
                lag_px, region = float(parameters[PER_TILE + LAG]), None
            pair = self._pair(windows, lag_px, detail.moving)
            read_at = parameters.copy()
            read_at[PER_TILE + LAG] = lag_px
            comparison = pair and Comparison.of(self.link, pair, read_at, detail, region)
            if not comparison:
                return None
            (rows, values), metric = comparison.equations(read_at)
            if not len(rows):
                return None
            fit = model.fit([(rows @ mapping, values), self._prior(start)])
            step = mapping @ fit.values - parameters
            moved_px = float(np.sqrt(abs(step @ metric @ step)))
            is_late = count > _MOST_STEPS // 2
            parameters += step * min(0.5 if is_late else 1, detail.sigma_px / max(moved_px, 1e-9))
            if moved_px < 0.004 * detail.sigma_px or np.linalg.norm(rows @ step) < 0.5:
                break
            # The region stays once the steps are small, or a row that comes and goes stalls them.
            region = comparison.region if moved_px < 0.3 else None
        if not comparison or moved_px > 0.3 * detail.sigma_px:
            return None
        down_px, across_px = (self._offset(fit, which, moved_px) for which in (TOP, AXIS))
        if across_px is None and (down_px is None or self.link.is_opposite):
            return None
        # What these terms cannot explain must not pass for another in the fit of the whole scan.
        explained = linalg.orth((rows @ mapping)[:, model.free]).T
        rows, values = explained @ rows, explained @ values
        disagreement = comparison.disagreement(comparison.powers())
        found = down_px, across_px, comparison.region.shape[1], self.link.is_exact
        return LinkFit(parameters, fit, (rows, values), detail, disagreement, *found)

    def _pair(self, windows: tuple[Window, Window], lag_px: float, moving: bool) -> Pair | None:
        key = (windows, lag_px, moving)
        if key not in self._read:
            self._read.clear()
            if not (taps := self.link.taps(self.views, lag_px, self.steady)):
                return None
            first, second = self.link.sample(taps, windows)
            if moving:
                first, second = first.less_its_mean(), second.less_its_mean()
            self._read[key] = first, second
        return self._read[key]

    def _prior(self, start: Float64) -> Rows:
        """Fix the first tile, and hold the second loosely."""
        sigmas_px = [_LOOSE_PX, 1e-4] if self.link.is_opposite else [1e-4, 1e-4, *[_LOOSE_PX] * 2]
        indices = [AXIS, TOP, PER_TILE + AXIS, PER_TILE + TOP][: len(sigmas_px)]
        return np.eye(self.model.size)[indices] / np.c_[sigmas_px], start[indices] / sigmas_px

    def _offset(self, fit: Fit, which: int, moved_px: float) -> Measured | None:
        index = (self.model.tiles - 1) * PER_TILE + which
        sigma_px = float(np.hypot(abs(fit.covariance[index, index]) ** 0.5, moved_px))
        if sigma_px > _LOOSE_PX / 3 or (which == TOP and self.link.is_opposite):
            return None
        return Measured(value=float(fit.values[index]), sigma=sigma_px)
