"""Look at a few frames to settle how stored values become intensities."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import urls
from teravox.arrays import Mask, spread
from teravox.scans import pixel_values
from teravox.scans.angles import as_ranges
from teravox.scans.description import FlatSet, FrameRun, Frames, Tile
from teravox.scans.files.found import AmbiguousScan, FoundTile, UnknownLayout
from teravox.scans.files.reader import TileReader
from teravox.scans.settings import ScanSettings

_LINE_INTEGRALS = 'If their logarithm was already taken, set scan.values = "line-integrals".'
_TRUE_PEAKS = (0.01, 6.0)
"""Line integrals that peak in this range survive as transmissions, and are not scaled."""


def sample(tile: Tile, frames: Frames, count: int = 3, rows: int = 128) -> NDArray[Any]:
    """Read the middle rows of a few evenly spread frames."""
    first = max(0, (tile.rows - rows) // 2)
    with TileReader(tile) as reader:
        pixels = reader.read(frames, spread(frames.count, count), slice(first, first + rows))
    return np.asarray(np.nan_to_num(pixels, posinf=0, neginf=0))


def decoded(tile: Tile, found: FoundTile, settings: ScanSettings) -> Tile:
    """Settle a tile's type, darks and flats. Refuse one that has no flats and needs them."""
    if settings.values == "line-integrals":
        return tile.model_copy(update={"flats": (), "darks": None})
    tile = _with_stated_values(
        _with_means(_unwrapped(tile, found, settings), found), found, settings
    )
    if not tile.flats:
        _check_without_flats(tile, found, settings)
    elif not tile.darks and settings.darks is None:
        found.warnings.append("No darks were found, so the dark level is taken as 0.")
    return tile


def as_transmissions(tiles: list[Tile]) -> list[Tile]:
    """Have line integrals read as transmissions, all scaled by one power of ten if they must be."""
    peak = max(float(np.percentile(abs(sample(t, t.projections, 9) * 1.0), 99.9)) for t in tiles)
    scale = 1.0
    if peak and not _TRUE_PEAKS[0] <= peak <= _TRUE_PEAKS[1]:
        scale = 10.0 ** math.floor(math.log10(_TRUE_PEAKS[1] / 2 / peak))
    update = {"line_integral_scale": scale, "dtype": "float32"}
    return [tile.model_copy(update=update) for tile in tiles]


def _unwrapped(tile: Tile, found: FoundTile, settings: ScanSettings) -> Tile:
    if np.dtype(tile.dtype).kind != "i" or settings.signed:
        return tile
    if settings.signed is None:
        stacks = [tile.projections, *(each.frames for each in tile.flats[:1])]
        stacks += [tile.darks] if tile.darks else []
        samples = [sample(tile, frames, rows=tile.rows) for frames in stacks]
        frames = [frame for stack in samples if stack.dtype == tile.dtype for frame in stack]
        if not pixel_values.are_wrapped(frames):
            return tile
        if any((frame < 0).any() for frame in frames):
            found.warnings.append(
                f"The counts overflow {tile.dtype}, so they are read as u{tile.dtype}. "
                "scan.signed = true keeps them as stored."
            )
    return tile.model_copy(update={"dtype": f"u{tile.dtype}", "unsigned": True})


def _with_means(tile: Tile, found: FoundTile) -> Tile:
    """Bring darks and flats that sum several exposures to the exposure of a projection."""
    own = tile.projections.runs[0].summed

    def stored(*runs: FrameRun) -> Frames:
        return Frames(runs=tuple(run.model_copy(update={"summed": 1.0}) for run in runs))

    def level(frames: Frames) -> float:
        return float(np.percentile(sample(tile, frames), 99))

    def scaled(run: FrameRun, kind: str) -> FrameRun:
        summed = 1.0 if run.summed == 1 else run.summed / own
        # A mean that was made from a sum may still have the header of the sum.
        if summed == 1:
            is_sum = False
        elif kind == "flats":
            ratio = level(stored(run)) / max(level(stored(*tile.projections.runs)), 1e-9)
            is_sum = abs(ratio / summed - 1) < abs(1 - 1 / max(ratio, 1e-9))
        else:
            is_sum = not (sample(tile, stored(run)) % 1).any()
        if is_sum:
            found.warnings.append(f"The {kind} sum {summed:g} exposures, and are divided by that.")
        return run.model_copy(update={"summed": summed if is_sum else 1.0})

    def means(frames: Frames, kind: str) -> Frames:
        return Frames(runs=tuple(scaled(run, kind) for run in frames.runs))

    update = {
        "projections": stored(*tile.projections.runs),
        "darks": tile.darks and means(tile.darks, "darks"),
        "flats": tuple(
            FlatSet(frames=means(each.frames, "flats"), at_frame=each.at_frame)
            for each in tile.flats
        ),
    }
    return tile.model_copy(update=update)


def _with_stated_values(tile: Tile, found: FoundTile, settings: ScanSettings) -> Tile:
    """Use a dark or flat level from the metadata where the frames are absent or mere zeros."""

    def constant(value: float) -> Frames:
        return Frames(runs=(FrameRun(format="constant", file="", stop=1, value=value),))

    def is_blank(frames: Frames | None) -> bool:
        return frames is None or not sample(tile, frames).any()

    dark, flat = found.stated.get("dark_value"), found.stated.get("flat_value")
    if (dark or flat) and np.percentile(sample(tile, tile.projections), 95) < 2:
        dark = flat = None  # The frames were normalised, and kept the metadata of their counts.
    if settings.dark_value is not None:
        tile = tile.model_copy(update={"darks": constant(settings.dark_value)})
    elif dark and settings.darks is None and is_blank(tile.darks):
        found.warnings.append(f"There are no dark frames. The recorded level of {dark:g} is used.")
        tile = tile.model_copy(update={"darks": constant(dark)})
    if flat and settings.flats is None and all(is_blank(each.frames) for each in tile.flats):
        found.warnings.append(f"There are no flat frames. The recorded level of {flat:g} is used.")
        tile = tile.model_copy(update={"flats": (FlatSet(frames=constant(flat), at_frame=0),)})
    return tile


def _check_without_flats(tile: Tile, found: FoundTile, settings: ScanSettings) -> None:
    """Refuse a tile without flats, unless the job allows it or its frames are transmissions."""
    is_float = np.dtype(tile.dtype).kind == "f"
    if settings.flats is not None and not is_float:
        return
    rows = sample(tile, tile.projections, count=9, rows=1)
    is_inverted = settings.values is None and pixel_values.is_brighter_inside(rows.mean((0, 1)))
    inverted = "The frames are brighter in the middle than at both edges, unlike a shadow."
    if settings.flats is not None:
        found.warnings += [f"{inverted} {_LINE_INTEGRALS}"] * is_inverted
        return
    if is_float and 0.5 < np.percentile(rows[0], 95) < 1.5 and (rows[0] < 0).mean() < 0.02:
        if is_inverted:
            raise AmbiguousScan(
                f'{found.url}: {inverted} {_LINE_INTEGRALS} If not, set it to "intensities".'
            )
        found.warnings.append("There are no flats. The frames are taken as transmissions.")
        return
    _refuse_one_numbering(tile, found)
    place = urls.join(found.url, "pre_ref.nxs") if found.format == "ANATOMIX" else found.url
    raise UnknownLayout(
        f"{place}: no flats were found. Name their files in scan.flats, their dataset in "
        "scan.datasets.flats or their numbers among the frames in scan.flat_frames, or set "
        f'scan.flats = "none" to normalise by the air beside the sample. {_LINE_INTEGRALS}'
    )


def _refuse_one_numbering(tile: Tile, found: FoundTile) -> None:
    if found.keys is not None:
        return
    every = found.projections.frames
    darks, flats = pixel_values.darks_and_flats(sample(tile, every, every.count, 2).mean((1, 2)))

    def key(name: str, chosen: Mask) -> str:
        pairs = [[start, stop - 1] for start, stop in as_ranges(np.flatnonzero(chosen))]
        return f"scan.{name} = {pairs}"

    if flats.any() and np.count_nonzero(np.diff(flats)) < every.count / 4:
        keys = [key("dark_frames", darks)] if darks.any() else []
        raise AmbiguousScan(
            f"{found.url}: no flats were found beside these {every.count} frames, but by their "
            "brightness the series holds its own. Check these numbers, which count from 0, and "
            f"set {' and '.join([*keys, key('flat_frames', flats)])}."
        )
