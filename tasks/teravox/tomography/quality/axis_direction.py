"""Whether the axis runs down the frames. Matter moves across the axis, and never along it."""

import numpy as np

from teravox.arrays import Float32, Float64, robust_sigma
from teravox.checks import Check

_NAME = "axis direction"
_LEAST_PX = 16
_MOST_RATIO = 3.0


def axis_direction_check(name: str, transmissions: Float32) -> Check:
    """Compare how the rows' totals and the columns' change over some frames, at spread angles."""
    if min(transmissions.shape[1:]) < _LEAST_PX:
        return Check.not_applicable(_NAME, f"The frames are under {_LEAST_PX} pixels across.")
    steps = [max(1, side // 256) for side in transmissions.shape[1:]]
    images = transmissions[:, :: steps[0], :: steps[1]]
    levels = np.median(images, axis=(1, 2))
    images = images[levels > 0.3 * np.median(levels)]
    if len(images) < 3:
        return Check.not_applicable(_NAME, "Too few of the sampled frames are lit.")
    # Dead pixels are 0 here, and zingers far above the rest.
    lines = -np.log(np.clip(images, 0.01 * levels.max(), np.percentile(images, 99.5)))
    (down, tall), (across, wide) = (_change(lines.mean(axis, np.float64)) for axis in (2, 1))
    if tall < wide / 2:  # Stripes of the beam move up and down too, but outline no specimen.
        down = min(down, across)
    return Check.at_most(
        _NAME,
        down / max(across, 0.002 * tall, 1e-6),
        _MOST_RATIO,
        "times",
        f"As {name} turns, the mean of a row changes by {down:.2g} and that of a column by "
        f"{across:.2g}. About an upright axis, only the columns change.",
        "The camera seems to lie on its side, with the axis along the rows. Set scan.axis = "
        '"horizontal", or leave that key out if it is set.',
    )


def _change(profiles: Float64) -> tuple[float, float]:
    """Measure how much profiles (frame, position) change, and how much their mean varies."""
    mean = profiles.mean(axis=0)
    moving = profiles - mean
    moving -= moving.mean(axis=1, keepdims=True)
    # Noise is kept as a floor of both directions, but not counted twice.
    noise = robust_sigma(np.diff(moving, 2)) / 6**0.5
    return float(max(moving.var() - noise**2, noise**2 / 4) ** 0.5), float(mean.std())
