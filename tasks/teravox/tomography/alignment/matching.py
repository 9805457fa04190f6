"""Match the two sides of a link: search for candidates, refine them, and keep what agrees best.

No peak of a correlation is believed. A wall or a fixed pattern can give the highest, but only at
the true place do the two sides differ by their noise alone.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, product

import numpy as np

from teravox.arrays import Float32, Float64
from teravox.tomography.alignment.agreement import MOST_SIGMA, agreement
from teravox.tomography.alignment.detail import LEAST_ROWS, SCALES_PX, Detail, kinds_of_detail
from teravox.tomography.alignment.links import Link, Pair
from teravox.tomography.alignment.measurements import NEAR_PX, AxisMatch, Measured, Overlap
from teravox.tomography.alignment.refining import LinkFit, Refiner
from teravox.tomography.alignment.searching import Peak, ShiftSearch, find_peaks
from teravox.tomography.alignment.terms import (
    AXIS,
    DRIFT_ACROSS,
    DRIFT_DOWN,
    LAG,
    MOVED_X,
    MOVED_Y,
    PER_LINK,
    PER_TILE,
    TOP,
    Equations,
    Kind,
)

_COARSE_PX = 512
LEAST_COARSE_VIEWS = 4
_GOOD_SIGMA_PX = 0.1
"""Nothing slower is tried once a position is known this well."""
_LEAST_TRUST = 0.6
_MORE_VIEWS = 4
_MOST_LAG_RAD = math.radians(5)
_LAG_STEP = 3
"""In sizes of the detail, at the rim."""
_UNRELATED = 0.85
"""Sides that disagree more have matched by chance."""
_NARROWEST_HALF_TURN = 0.1
"""Of the width: a half turn with its axis nearer the edge than half this could not be used."""
_LEAST_TILT_ROWS = 12

Found = tuple[LinkFit, Peak]


def find_overlaps(
    link: Link, kinds: Collection[Kind], views: int, expected_px: Sequence[tuple[float, float]]
) -> list[Overlap | None]:
    """Match two tiles near each candidate for where the second's first pixel lies in the first."""
    longest = max(link.shape)
    near_px, far_px = max(NEAR_PX, longest / 100), max(3 * NEAR_PX, longest / 10)
    searches = [ShiftSearch(each, (near_px, near_px), (far_px, far_px)) for each in expected_px]
    narrowest = min(n - abs(shift) for n, shift in zip(link.shape, expected_px[0], strict=True))
    factor = int(np.clip(narrowest // 40, 1, max(1, longest // _COARSE_PX)))
    widest_px = max(1, narrowest / 8, (min(link.shape) == narrowest) * longest / 40)
    kinds = set(kinds) - {"tilt"}
    matcher = _Matcher(link, kinds, searches, min(factor, link.shape[0]), widest_px)
    return [found and _overlap(*found) for found in matcher.match(views)]


def axis_binning(shape: tuple[int, int]) -> int:
    return max(1, min(shape[1] // _COARSE_PX, shape[0] // 32))


def find_axis(
    link: Link, kinds: Collection[Kind], views: int, expected_px: float, quickly: bool = False
) -> AxisMatch | None:
    """Find the axis anywhere in a frame, from views 180° apart. `quickly`: only if it is plain."""
    (rows, columns), is_full = link.shape, link.samplers[0].trajectory.turn.is_full
    is_full |= link.samplers[0].trajectory.is_helical
    shift_px = float(np.clip(2 * expected_px - (columns - 1), 1 - columns, columns - 1))
    drift_px = (
        min(rows // 3, max(3 * NEAR_PX, rows / 20)) * ("drift down" in kinds) * (rows >= LEAST_ROWS)
    )
    least_px = 4 if is_full else round(_NARROWEST_HALF_TURN * columns)
    search = ShiftSearch((0, shift_px), (2, columns), (drift_px, 2 * columns), least_px, True)
    kinds = set(kinds) - ({"tilt"} if rows < _LEAST_TILT_ROWS else set())
    matcher = _Matcher(link, kinds, [search], axis_binning(link.shape), max(1, columns / 40))
    (found,) = matcher.match(views, 1 if quickly else None)
    return _axis(*found) if found and (matcher.is_settled() or not quickly) else None


@dataclass
class _Matcher:
    link: Link
    kinds: set[Kind]
    searches: Sequence[ShiftSearch]
    factor: int
    """By which frames are binned for the search."""
    widest_px: float
    """The coarsest detail that the overlap holds."""
    _best: dict[int, Found] = field(default_factory=dict)

    def match(self, views: int, most_trials: int | None = None) -> list[Found | None]:
        for refiner, coarse, lag_px, detail, curves in islice(self._trials(views), most_trials):
            self._try(refiner, coarse, lag_px, detail, curves)
            if self.is_settled():
                self._settle_distortion(refiner, coarse)
                break
        return [self._best.get(number) for number in range(len(self.searches))]

    def _settle_distortion(self, refiner: Refiner, coarse: Pair) -> None:
        """Follow up a hint of distortion with more views.

        It barely shows in an overlap, but moves the tiles against each other by pixels.
        """
        more = Refiner(self.link, refiner.kinds, _MORE_VIEWS * refiner.views)
        if more.views * math.prod(self.link.shape) > self.link.most_pixels:
            return
        for number, (fit, peak) in self._best.items():
            value_px, sigma_px = fit.fit.of_kind("distortion") or (0, 0)
            if fit.trust > _LEAST_TRUST and abs(value_px) > sigma_px > _GOOD_SIGMA_PX:
                better = more.refine(fit.parameters, coarse, fit.detail)
                if better and better.trust > _LEAST_TRUST:
                    self._best[number] = better, peak

    def _agrees(self) -> bool:
        return any(fit.trust > _LEAST_TRUST for fit, _ in self._best.values())

    def is_settled(self) -> bool:
        best = max((fit for fit, _ in self._best.values()), key=lambda f: f.merit, default=None)
        return best is not None and best.trust > _LEAST_TRUST and best.sigma_px < _GOOD_SIGMA_PX

    def _trials(self, views: int) -> Iterator[tuple[Refiner, Pair, float, Detail, list[int]]]:
        """Go from what is likely and quick to what is rare: noise, motion, and lagging angles."""
        scales = [
            each for each in SCALES_PX if each * self.factor <= max(self.widest_px, self.factor)
        ]
        counts, pixels = [(views, False)], math.prod(self.link.shape)
        taps = self.link.taps(_MORE_VIEWS * views)
        if taps and len(taps[0]) < 4:
            counts.append((views, True))
        elif (
            taps and len(taps[0]) > views and _MORE_VIEWS * views * pixels <= self.link.most_pixels
        ):
            counts.append((_MORE_VIEWS * views, False))
        for count, steady in counts:
            if not (coarse := self._coarse(count, 0, steady)):
                continue
            refiner = Refiner(self.link, self._kinds(coarse), count, steady)
            curves = self._curves(refiner.kinds)
            kinds = kinds_of_detail(coarse[0].is_spread, self.link.shape[0] // self.factor)
            for kind, scale in product(kinds, scales):
                yield refiner, coarse, 0, Detail(scale, *kind), []
                if curves and kind[0] and not self._agrees():
                    yield refiner, coarse, 0, Detail(scale, *kind), curves
            if count == views and "angle offset" in refiner.kinds and not self.link.is_opposite:
                middling = scales[min(1, len(scales) - 1)]
                for lagged, lag_px in self._lagged(views, middling * self.factor):
                    for own in ([], curves) if curves else ([],):
                        yield refiner, lagged, lag_px, Detail(middling, *kinds[0]), own

    def _lagged(self, views: int, sigma_px: float) -> Iterator[tuple[Pair, float]]:
        """Read the second side at other angles, while the sides have detail and disagree."""
        first, second = self.link.poses
        expected = (
            second.shifted(-down, -across)
            for down, across in (s.expected_px for s in self.searches)
        )
        if self._agrees() or not any(
            agreement(replace(self.link, poses=(first, each)), views) for each in expected
        ):
            return
        step_px = _LAG_STEP * sigma_px
        lags_px = np.arange(step_px, _MOST_LAG_RAD * self.link.radius_px + step_px, step_px)
        for lag_px, sign in product(lags_px.tolist(), (1, -1)):
            if not self._agrees() and (pair := self._coarse(views // 2, sign * lag_px, False)):
                yield pair, sign * lag_px

    def _kinds(self, coarse: Pair) -> set[Kind]:
        """Leave out the terms that such a sample cannot tell from its own faults."""
        kinds = self.kinds if coarse[0].is_spread else self.kinds & {"tilt", "drift down"}
        return kinds - ({"drift down"} if self.link.shape[0] < LEAST_ROWS else set())

    def _curves(self, kinds: Collection[Kind]) -> list[int]:
        """List the parameters that the search itself has to vary."""
        if self.link.is_opposite:
            return [PER_TILE + DRIFT_ACROSS] * ("drift across" in kinds)
        return [PER_TILE + MOVED_X, PER_TILE + MOVED_Y] * ("displacement" in kinds)

    def _coarse(self, views: int, lag_px: float, steady: bool) -> Pair | None:
        fitting = self.link.most_pixels * self.factor**2 // math.prod(self.link.shape)
        views = min(views, max(fitting, LEAST_COARSE_VIEWS))
        taps, whole = self.link.taps(views, lag_px, steady), self.link.whole
        return taps and self.link.sample(taps, (whole, whole), self.factor, bare=True)

    def _try(
        self, refiner: Refiner, coarse: Pair, lag_px: float, detail: Detail, curves: list[int]
    ) -> None:
        mapping = refiner.model.link(0, refiner.model.tiles - 1)
        design = (self.link.design(coarse) @ mapping)[:, :2]
        known_px = (
            coarse[0].shifts_px - coarse[1].shifts_px * [1, self.link.poses[1].side]
        ) / self.factor
        usual_px = np.median(known_px, axis=0)
        rolls = np.rint(known_px - usual_px).astype(int)
        stacks = self._stacks(coarse, rolls, detail)
        shapes = design[:, 1, curves]
        shapes = shapes / np.abs(shapes).max(axis=0, initial=1e-9)
        peaks = [
            (number, peak)
            for number, search in enumerate(self.searches)
            for peak in find_peaks(stacks, self._binned(search, usual_px), detail, shapes)
            if peak.is_near or peak.is_distinct
        ]
        highest = max((peak.score for _, peak in peaks), default=0)
        for number, peak in sorted(peaks, key=lambda each: -each[1].score):
            is_rival = number not in self._best and peak.score > highest / 2
            if peak.score < highest / 8 or (
                self._agrees() and peak.score < highest and not is_rival
            ):
                continue
            start = self._start(refiner, coarse, (peak.shifts_px + rolls) * self.factor, curves)
            start[PER_TILE + LAG] = lag_px
            fit = refiner.refine(
                start, coarse, replace(detail, sigma_px=detail.sigma_px * self.factor)
            )
            if fit and fit.disagreement.share - 2 * fit.disagreement.sigma > _UNRELATED:
                continue
            if fit and (number not in self._best or fit.merit > self._best[number][0].merit):
                self._best[number] = fit, peak

    def _stacks(self, coarse: Pair, rolls: Float64, detail: Detail) -> tuple[Float32, Float32]:
        first, second = (
            each.less_its_mean().lines if detail.moving else each.lines for each in coarse
        )
        second = second[..., :: self.link.poses[1].side]
        if rolls.any():
            second = np.stack([_rolled(*each) for each in zip(second, rolls, strict=True)])
        return first, second

    def _binned(self, search: ShiftSearch, known_px: Float64) -> ShiftSearch:
        def scaled(pair: tuple[float, float], plus: Float64) -> tuple[float, float]:
            return pair[0] / self.factor + plus[0], pair[1] / self.factor + plus[1]

        return ShiftSearch(
            scaled(search.expected_px, known_px),
            scaled(search.near_px, np.zeros(2)),
            scaled(search.far_px, np.zeros(2)),
            max(3, search.least_overlap_px // self.factor),
            search.is_mirrored,
        )

    def _start(
        self, refiner: Refiner, coarse: Pair, shifts_px: Float64, curves: list[int]
    ) -> Float64:
        """Find parameters under which the middle of the overlap matches at these shifts."""
        link, model = self.link, refiner.model
        last = np.array(link.shape) // self.factor * self.factor - 1
        middles = [(last + shifts_px) / 2, (last - shifts_px) / 2]
        if link.is_opposite:
            middles[1][:, 1] = last[1] - middles[1][:, 1]
        placement = link.placed(coarse, np.zeros(PER_LINK))
        first, second = (
            np.column_stack(pose.from_frame(*at.T)) - moved_px
            for pose, at, moved_px in zip(
                placement.poses, middles, placement.shifts_px, strict=True
            )
        )
        free = [PER_TILE + AXIS, PER_TILE + TOP, *curves]
        if link.is_opposite:
            free = [AXIS, *[PER_TILE + DRIFT_DOWN] * ("drift down" in refiner.kinds), *curves]
        mapping = model.link(0, model.tiles - 1)[:, free]
        design = (link.design(coarse) @ mapping)[:, :2].reshape(-1, len(free))
        return np.asarray(mapping @ np.linalg.lstsq(design, (first - second).ravel())[0])


def _rolled(image: Float32, shift: Float64) -> Float32:
    rows, columns = (
        np.clip(np.arange(n) - by, 0, n - 1) for n, by in zip(image.shape, shift, strict=True)
    )
    return np.asarray(image[np.ix_(rows, columns)])


def _overlap(fit: LinkFit, peak: Peak) -> Overlap:
    across_px = fit.across_px and Measured(value=-fit.across_px.value, sigma=fit.across_px.sigma)
    return Overlap(
        down_px=fit.down_px,
        across_px=across_px,
        score=peak.score * fit.trust,
        is_near=peak.is_near,
        equations=Equations.of(*fit.equations),
    )


def _axis(fit: LinkFit, peak: Peak) -> AxisMatch | None:
    if fit.across_px is None:
        return None
    return AxisMatch(
        column_px=fit.across_px,
        score=peak.score * fit.trust,
        is_distinct=peak.is_distinct,
        agrees=fit.trust > _LEAST_TRUST and fit.disagreement.sigma < MOST_SIGMA,
        equations=Equations.of(*fit.equations),
    )
