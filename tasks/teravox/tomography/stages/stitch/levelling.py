"""The factor common to all tiles of a view, which their overlaps leave open and the air settles."""

import numpy as np

from teravox import figures, storage
from teravox.arrays import Float64
from teravox.checks import Check
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.surveys import Tables
from teravox.tomography.preprocessing.air import air_to_remove
from teravox.tomography.stages.exposure import EXPOSURE, STATE_IT, AirRecord

_MOST_APART = 0.05


def levelled(
    gains: Float64,
    angles_rad: Float64,
    geometry: MosaicGeometry,
    surveys: dict[int, tuple[Turn, Tables]],
    record: AirRecord,
) -> Float64:
    """Scale gains (view, tile, side) so that air transmits 1, or by the factor that is stated."""
    if record.stated:
        return gains * record.stated
    gains = gains.copy()
    for distance in range(geometry.distances):
        tiles = [t for t in range(gains.shape[1]) if geometry.distance_of(t) == distance]
        if not (windows := [each for tile in tiles for each in record.windows[tile]]):
            continue
        airs, noises = [], []
        for tile in set(tiles) & surveys.keys():
            air, noise = surveys[tile][1]["air"].T
            if np.isfinite(air).any():
                recorded_rad = angles_rad - geometry.lag_rad(tile)
                for side in range(len(geometry.sides)):
                    seen = _at(recorded_rad + np.pi * side, surveys[tile][0], air)
                    airs.append(seen - np.log(gains[:, tile, side]))
                    noises.append(np.nanvar(noise))
        if not airs:  # The rows of a crop have none.
            airs, noises = [np.full(len(gains), np.mean([each.level for each in windows]))], [0.0]
        sigma = np.mean([each.sigma**2 / len(windows) for each in windows]) ** 0.5
        noise = (np.mean(noises) / len(noises)) ** 0.5
        removed = air_to_remove(np.mean(airs, axis=0), float(noise), float(sigma), record.depth)
        gains[:, tiles] *= np.exp(removed)[:, None, None]
    return gains


def _at(angles_rad: Float64, turn: Turn, of_frames: Float64) -> Float64:
    """Interpolate a value of each frame to some angles, and over the frames in which it is NaN."""
    numbers, known = np.arange(len(of_frames)), np.isfinite(of_frames)
    filled = np.interp(numbers, numbers[known], of_frames[known])
    of_views = np.add.reduceat(filled[turn.frames], turn.starts[:-1]) / np.diff(turn.starts)
    taps = turn.taps(angles_rad)
    return np.asarray((of_views[taps.views] * taps.weights).sum(axis=1))


def exposure_checks(
    folder: str, gains: Float64, angles_rad: Float64, record: AirRecord
) -> list[Check]:
    """Say what the air changed, or doubt tiles whose exposures differ with no air to decide.

    `gains` are those of the tiles that were stitched.
    """
    factors = np.exp(np.log(gains).mean(axis=2))
    mean = float(np.exp(np.log(factors).mean()))
    if record.stated:
        return []
    if any(record.windows):
        if np.abs(np.log(factors).mean(axis=1)).max() < 1e-5:
            finding = "Air transmits 1 by the flats, within the noise, so nothing was changed."
            return [Check(name=EXPOSURE, status="passed", finding=finding)]
        span = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (factors.min(), factors.max())))
        finding = (
            f"The frames were multiplied by {span}, so that the air beside the "
            "specimen transmits 1. flats.exposure = 1 turns that off."
        )
        check = Check.note(EXPOSURE, finding, mean, "times")
    else:
        apart = float(np.abs(np.log(factors).mean(axis=0)).max())
        finding = (
            f"The tiles' exposures differ from their mean by up to {apart:.0%}, and there is no "
            "air to say which is right. Their mean was taken."
        )
        advice = f"Unless the tiles are misplaced, some had flats of another exposure. {STATE_IT}"
        check = Check.at_most(EXPOSURE, 100 * apart, 100 * _MOST_APART, "%", finding, advice)
        if not check.failed:
            return []
    degrees = np.degrees(angles_rad)
    curves = {"greatest": (degrees, factors.max(axis=1)), "least": (degrees, factors.min(axis=1))}
    shown = curves if factors.shape[1] > 1 else {"factor": curves["least"]}
    storage.write(f"{folder}/exposure.svg", figures.plot_svg(shown, "angle (°)", "factor"))
    return [check.showing("exposure.svg", "The factor by which the frames were multiplied.")]
