"""Measure radial distortion from a picture of a regular grid of dots.

The dots are found and numbered. Then one least-squares fit gives the target's perspective, which
is discarded, and the centre and polynomial of the backward model (Vo et al. 2015).
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft, ndimage, optimize, spatial

from teravox.arrays import Float32, Float64, Indices
from teravox.tomography.alignment.distortion import Distortion

_LEAST_DOTS = 30
_MOST_DOTS_FITTED = 4000
_LEAST_PITCH_PX = 4
_POWERS: tuple[tuple[int, ...], ...] = ((), (2,), (2, 4), (1, 2, 3, 4))
"""Of the radius, in models of rising order."""


class NoFit(ValueError):
    """The picture does not determine a distortion. The message says why."""


@dataclass(frozen=True)
class Grid:
    points_px: Float64
    """(dot, 2): x and y in the picture."""
    nodes: Indices
    """(dot, 2): the place on the lattice."""
    pitch_px: float


def fit_distortion(picture: Float32) -> Distortion:
    """Fit a picture (row, column) of dark or bright dots. The scale at the centre stays 1."""
    grid = find_grid(picture)
    middle = (np.array(picture.shape[::-1]) - 1) / 2
    corner_px = float(np.hypot(*middle))
    used = slice(None, None, -(-len(grid.nodes) // _MOST_DOTS_FITTED))
    points = (grid.points_px[used] - middle) / corner_px
    nodes = (grid.nodes[used] - grid.nodes.mean(axis=0)) / grid.nodes.std()

    errors = _fit(points, nodes, _POWERS[-1], noise=0.3 / corner_px)[1]
    usual = float(np.median(errors))
    is_good = errors < 4 * usual + 0.05 / corner_px  # not dirt, or a damaged dot
    error_px = float(np.sqrt(np.mean(errors[is_good] ** 2))) * corner_px
    if error_px > max(0.5, 0.025 * grid.pitch_px) or is_good.mean() < 0.8:
        raise NoFit(
            f"the best radial distortion leaves the dots {np.mean(errors) * corner_px:.2f} px "
            "from a regular grid"
        )
    points, nodes = points[is_good], nodes[is_good]
    if (np.ptp(points, axis=0) * corner_px + 4 * grid.pitch_px < 0.8 * 2 * middle).any():
        raise NoFit("the grid of dots covers only a part of the frame")

    fits = {powers: _fit(points, nodes, powers, usual + 1e-9) for powers in _POWERS}

    def information_criterion(powers: tuple[int, ...]) -> float:
        # A target's own errors are shared by whole patches of dots, so few count as independent.
        count, unknowns = min(points.size, 400), len(powers) + 2 * bool(powers)
        return float(
            count * np.log(np.mean(fits[powers][1] ** 2) + 1e-20) + unknowns * np.log(count)
        )

    powers = min(fits, key=information_criterion)
    solution = fits[powers][0]
    factors = _factors(solution, powers)
    x_px, y_px = middle + solution[8:10] * corner_px
    return Distortion(
        centre_px=(x_px, y_px),
        factors=tuple((factors / corner_px ** np.arange(len(factors))).tolist()),
    )


def _factors(solution: Float64, powers: tuple[int, ...]) -> Float64:
    factors = np.zeros(max(powers, default=0) + 1)
    factors[[0, *powers]] = [1, *solution[10:]]
    return factors


def _fit(
    points: Float64, nodes: Float64, powers: tuple[int, ...], noise: float
) -> tuple[Float64, Float64]:
    """Solve for a homography (8), the centre (2) and the factors. Add each dot's error."""
    homogeneous = np.c_[nodes, np.ones(len(nodes))]

    def residuals(unknown: Float64) -> Float64:
        projected = homogeneous @ np.r_[unknown[:8], 1].reshape(3, 3).T
        centre = unknown[8:10]
        apart = projected[:, :2] / projected[:, 2:] - centre
        scale = polynomial.polyval(np.hypot(*apart.T), _factors(unknown, powers))
        # A weak distortion hardly shows its centre, which then stays near the middle.
        return np.append(centre + apart * scale[:, None] - points, 3 * noise * centre)

    affine = np.linalg.lstsq(homogeneous, points)[0].T
    start = np.r_[affine.ravel(), np.zeros(4 + len(powers))]
    found = optimize.least_squares(
        residuals, start, loss="soft_l1", f_scale=2 * noise, max_nfev=200
    )
    return found.x, np.hypot(*found.fun[:-2].reshape(-1, 2).T)


def find_grid(picture: Float32) -> Grid:
    """Locate the dots and number them along the rows and columns of their lattice."""
    picture = np.where(np.isfinite(picture), picture, 0).astype(np.float32)
    for pitch_px in _likely_pitches_px(picture):
        points = _dots(picture, pitch_px)
        if len(points) < _LEAST_DOTS:
            continue
        tree = spatial.KDTree(points)
        for seed in tree.query(np.median(points, axis=0), 12)[1][::4]:
            nodes = _numbered(tree, int(seed))
            if len(nodes) >= max(_LEAST_DOTS, 0.6 * len(points)):
                return Grid(points[list(nodes)], np.array(list(nodes.values())), pitch_px)
    raise NoFit(f"no regular grid of {_LEAST_DOTS} dots or more was found")


def _likely_pitches_px(picture: Float32) -> Iterator[float]:
    """Yield the periods of the highest peaks of the spectrum, each unlike those before."""
    rows, columns = picture.shape
    window = np.outer(np.hanning(rows), np.hanning(columns)).astype(np.float32)
    amplitude = abs(fft.rfft2((picture - picture.mean()) * window))
    frequency = np.hypot(fft.fftfreq(rows)[:, None], fft.rfftfreq(columns))
    lowest = (_LEAST_DOTS / picture.size) ** 0.5
    amplitude[(frequency < lowest) | (frequency > 1 / _LEAST_PITCH_PX)] = 0
    for _ in range(4):
        if not amplitude.any():
            return
        peak = float(frequency.flat[amplitude.argmax()])
        yield 1 / peak
        amplitude[abs(frequency / peak - 1) < 0.2] = 0


def _dots(picture: Float32, pitch_px: float) -> Float64:
    """Find the centroids (x, y) of the dots that lie clear of the border."""
    sharp = ndimage.gaussian_filter(picture, pitch_px / 12)
    background = _blurred(picture, pitch_px)
    contrast = sharp - background
    # Dividing by the local contrast evens out the light, whatever the level of black.
    contrast /= _blurred(abs(contrast), pitch_px) + 1e-3 * abs(contrast).mean() + 1e-30
    sign = np.sign(np.mean(np.clip(contrast, -6, 6) ** 3))  # dots cover less than their ground
    contrast *= sign
    reach = max(1, round(0.4 * pitch_px))
    is_peak = (contrast == ndimage.maximum_filter(contrast, 2 * reach + 1)) & (contrast > 0.8)
    peaks = np.argwhere(is_peak)
    peaks = peaks[((peaks > reach) & (peaks < np.array(picture.shape) - reach - 1)).all(axis=1)]
    if not len(peaks):
        return np.empty((0, 2))
    heights = contrast[tuple(peaks.T)]
    return _centroids(sign * sharp, peaks[heights > 0.4 * np.percentile(heights, 75)], reach)


def _centroids(picture: Float32, peaks: Indices, reach: int) -> Float64:
    """Refine bright peaks (row, column) to points (x, y), each above the plane of its ground."""
    offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    plane, is_rim = np.c_[offsets, np.ones(len(offsets))], abs(offsets).max(axis=1) == reach
    windows = np.lib.stride_tricks.sliding_window_view(picture, (2 * reach + 1,) * 2)
    centres, last = peaks.astype(np.float64), np.array(picture.shape) - reach - 1
    for _ in range(3):  # the peak of a flat-topped dot may lie anywhere on it
        near = np.clip(np.rint(centres).astype(int), reach, last)
        around = windows[tuple((near - reach).T)].reshape(len(near), -1)
        around = around - around[:, is_rim] @ np.linalg.pinv(plane[is_rim]).T @ plane.T
        weights = np.maximum(around - 0.3 * around.max(axis=1, keepdims=True), 0) + 1e-30
        centres = near + weights @ offsets / weights.sum(axis=1, keepdims=True)
    is_clear = ((centres > reach + 1) & (centres < last - 1)).all(axis=1)
    return np.unique(centres[is_clear, ::-1], axis=0)


def _blurred(picture: Float32, width_px: float) -> Float32:
    """Average twice over a square of about one period, which leaves little of the grid."""
    size = 2 * round(width_px / 2) + 1
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(picture, size), size))


def _numbered(tree: spatial.KDTree, seed: int) -> dict[int, tuple[int, int]]:
    """Walk from dot to dot, updating the lattice's two steps on the way."""
    points = tree.data
    first, *others = points[tree.query(points[seed], 9)[1][1:]] - points[seed]
    across = (v for v in others if abs(v @ first) < 0.7 * np.hypot(*v) * np.hypot(*first))
    if (second := next(across, None)) is None:
        return {}
    nodes, taken = {seed: (0, 0)}, {(0, 0)}
    queue = deque([(seed, np.array([first, second]))])
    moves = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    while queue:
        dot, steps = queue.popleft()
        reach = 0.2 * np.hypot(*steps.T).min()
        distances, found = tree.query(points[dot] + moves @ steps, distance_upper_bound=reach)
        for move, distance, other in zip(moves, distances, found.tolist(), strict=True):
            node = nodes[dot][0] + int(move[0]), nodes[dot][1] + int(move[1])
            if distance < reach and other not in nodes and node not in taken:
                nodes[other] = node
                taken.add(node)
                error = points[other] - points[dot] - move @ steps
                queue.append((other, steps + 0.5 * np.outer(move, error)))
    return nodes
