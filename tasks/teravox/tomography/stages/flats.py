"""The dark and the flat field of each tile."""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np

from teravox import rates, storage
from teravox.arrays import Counts, Float32, Float64, spread
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.scans.description import FlatSet, Frames, Tile
from teravox.scans.files import TileReader
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.tomography.files.planes import FlatsRecord, write_planes
from teravox.tomography.preprocessing import flats
from teravox.tomography.preprocessing.air import band_edges, band_profiles, noise_blur
from teravox.tomography.preprocessing.eigenflats import MAX_COMPONENTS, fit
from teravox.tomography.stages import sample_checks

_SAMPLE_PIXELS, _LEAST_SAMPLES, _MOST_SAMPLES = 2**21, 7, 16
_LEVEL_ROWS = 32
_MEDIAN_BYTES = 10**8
_MOST_PCA_FLATS = 120
_ZINGER_DEVIATIONS = 7


class Flats(Stage):
    kind = "tomography.flats"
    revision = 2
    resumes_earlier = True

    tiles: tuple[Tile, ...]
    mode: Literal["mean", "median", "interpolated", "pca"]
    components: int | None = None

    def variations(self) -> int:
        """Bound the planes that a tile's flat field has besides dark and flat."""
        if self.mode == "pca":
            return min(self.components or MAX_COMPONENTS, MAX_COMPONENTS)
        return max(len(tile.flats) for tile in self.tiles) if self.mode == "interpolated" else 0

    @property
    def _sample_count(self) -> int:
        """How many projections of a tile are looked at: more if they are small, against noise."""
        pixels = self.tiles[0].rows * self.tiles[0].columns
        return min(max(_SAMPLE_PIXELS // pixels, _LEAST_SAMPLES), _MOST_SAMPLES)

    @property
    def profile_bytes(self) -> int:
        """What all tiles' `band_profiles` take."""
        bands = len(band_edges(self.tiles[0].rows)) - 1
        return 4 * len(self.tiles) * self._sample_count * bands * self.tiles[0].columns

    def estimate(self) -> Estimate:
        pixels = self.tiles[0].rows * self.tiles[0].columns
        flat_counts = [_count(tile.flats) for tile in self.tiles]
        frames = sum(flat_counts) + sum(t.darks.count for t in self.tiles if t.darks)
        stack_bytes = {
            "median": min(3 * _MEDIAN_BYTES, 12 * max(flat_counts) * pixels),
            "pca": 4 * min(max(flat_counts), _MOST_PCA_FLATS) * pixels + 6 * 10**7,
        }
        per_tile_s = rates.DEFECT_MAP_PIXEL + rates.SAMPLE_CHECKS_PIXEL
        frames += len(self.tiles) * (self._sample_count + 2)
        seconds = frames * rates.FLAT_PIXEL[self.mode] + len(self.tiles) * per_tile_s
        return Estimate(
            tasks=len(self.tiles),
            memory_bytes=(63 + 6 * self._sample_count + 8 * self.variations()) * pixels
            + max(
                stack_bytes.get(self.mode, 0),
                sample_checks.working_bytes(pixels, self._sample_count),
            ),
            cpu_seconds=seconds * pixels + len(self.tiles) * rates.SAMPLE_CHECKS_TILE,
            read_bytes=frames * pixels * np.dtype(self.tiles[0].dtype).itemsize,
            written_bytes=len(self.tiles) * 4 * (2 + self.variations()) * pixels
            + self.profile_bytes,
            reads=2 * frames,
            writes=3 * len(self.tiles),
        )

    def run(self, index: int) -> None:
        tile = self.tiles[index]
        with TileReader(tile) as reader:
            chosen = spread(tile.frame_count, self._sample_count)
            samples = flats.finite(reader.projections(chosen))
            counts = sample_checks.thinned(samples).copy()
            darks, sets = _valid_references(reader, float(flats.level(samples).max()))
            dark = self._average(reader, darks) if darks else np.zeros_like(samples[0])
            if darks and darks.count == 1:
                dark = flats.without_own_spots(dark, samples.mean(axis=0))
            samples -= dark
            flat, variations = self._flat(reader, sets, dark, samples)
            set_weights = tuple(
                flats.weights_of(self._average(reader, each.frames) - dark - flat, variations)
                for each in (sets if self.mode == "pca" and variations else ())
            )
            lit = Frames(runs=tuple(run for each in sets for run in each.frames.runs))
            ends = lit.pick(spread(lit.count, 2).tolist())
            two_flats = [sample_checks.thinned(each).copy() for each in _one_by_one(reader, ends)]
        dead = flats.dead_pixels(flat)
        if dead.mean() > 0.9:
            raise InputError(
                f"{tile.name}: the flats are no brighter than the darks. Set scan.flats and "
                'scan.darks, or scan.darks = "none".'
            )
        dead |= flats.stuck_pixels(samples, flat)
        samples /= np.where(dead, np.inf, flat)
        flat[dead] = 0
        write_planes(f"{self.folder}/{index}.planes", [dark, flat, *variations])
        stem, blur = f"{self.folder}/{index}", noise_blur(np.array(two_flats, np.float32))
        storage.write_npz(f"{stem}.npz", profiles=band_profiles(samples, ~dead), blur=blur)
        checks = sample_checks.check_tile(stem, tile, counts, two_flats, samples, flat, dark)
        kind: Literal["in time", "eigenflats"] = "eigenflats" if self.mode == "pca" else "in time"
        record = FlatsRecord(
            variations=kind if len(variations) else "none",
            set_frames=tuple(each.at_frame for each in sets),
            set_weights=set_weights,
            from_air=not sets and bool(flat.max() != 1),
            zinger_excess=_ZINGER_DEVIATIONS * blur * max(map(flats.noise_level, samples)) + 0.01,
            dead_pixels=int(dead.sum()),
            false_darks=(tile.darks.count if tile.darks else 0) - (darks.count if darks else 0),
            false_flats=_count(tile.flats) - _count(sets),
            checks=checks,
        )
        storage.write_model(f"{self.folder}/{index}.json", record)

    def finish(self) -> Summary:
        fewest_sets = min(len(tile.flats) for tile in self.tiles)
        warnings = []
        urls = [f"{self.folder}/{index}.json" for index in range(len(self.tiles))]
        records = list(in_threads(lambda url: storage.read_model(url, FlatsRecord), urls, 8))
        if any(record.from_air for record in records):
            warnings.append(
                "There are no flats: the brightest part of the frames is taken for air."
            )
        if fewest_sets == 1 and self.mode == "interpolated":
            warnings.append("All flats were taken in one go, so their mean is used throughout.")
        return Summary(
            warnings=tuple(warnings), checks=sample_checks.worst([r.checks for r in records])
        )

    def _flat(
        self, reader: TileReader, sets: list[FlatSet], dark: Float32, samples: Float32
    ) -> tuple[Float32, list[Float32]]:
        if not sets:
            air = flats.air_level(samples)
            is_normalised = np.dtype(reader.tile.dtype).kind == "f" and air < 1.5
            return np.full_like(dark, 1 if is_normalised else air), []
        every = Frames(runs=tuple(run for each in sets for run in each.frames.runs))
        if self.mode == "interpolated" and len(sets) > 1:
            means = [self._average(reader, each.frames) - dark for each in sets]
            mean = np.mean(means, axis=0)
            return mean, [each - mean for each in means]
        if self.mode == "pca" and every.count > 1:
            chosen = every.pick(spread(every.count, _MOST_PCA_FLATS).tolist())
            stack = np.empty((chosen.count, *dark.shape), np.float32)
            for target, frame in zip(stack, _one_by_one(reader, chosen), strict=True):
                np.subtract(flats.finite(frame), dark, out=target)
            mean, eigenflats = fit(stack, self.components)
            return mean, list(eigenflats)
        flat = self._average(reader, every) - dark
        return flats.without_own_spots(flat, samples.mean(axis=0)) if every.count == 1 else flat, []

    def _average(self, reader: TileReader, frames: Frames) -> Float32:
        if self.mode != "median":
            return flats.mean_without_zingers(_one_by_one(reader, frames))
        step = max(1, _MEDIAN_BYTES // (4 * frames.count * reader.tile.columns))
        strips = (slice(row, row + step) for row in range(0, reader.tile.rows, step))
        stacks = (flats.finite(reader.read(frames, rows=rows)) for rows in strips)
        return np.vstack([np.median(stack, axis=0, overwrite_input=True) for stack in stacks])


def _valid_references(
    reader: TileReader, sample_level: float
) -> tuple[Frames | None, list[FlatSet]]:
    """Drop the darks that are lit and the flats that are not."""
    tile = reader.tile
    first = max(0, (tile.rows - _LEVEL_ROWS) // 2)

    def levels(frames: Frames) -> Float64:
        return flats.level(reader.read(frames, rows=slice(first, first + _LEVEL_ROWS)))

    flat_levels = [levels(each.frames) for each in tile.flats]
    darks, dark_level = None, 0.0
    if tile.darks:
        dark_levels = levels(tile.darks)
        kept = flats.valid_darks(dark_levels, max(map(np.max, flat_levels), default=sample_level))
        if kept.any():
            darks, dark_level = tile.darks.pick(np.flatnonzero(kept).tolist()), dark_levels.min()
    brightest = max(map(np.max, flat_levels), default=0.0)
    sets = []
    for each, own in zip(tile.flats, flat_levels, strict=True):
        is_lit = flats.valid_flats(own - dark_level, brightest - dark_level)
        if lit := np.flatnonzero(is_lit).tolist():
            sets.append(FlatSet(frames=each.frames.pick(lit), at_frame=each.at_frame))
    # Above true darks, flats of a much shorter exposure are still flats.
    least = dark_level + (0.02 if dark_level else 0.2) * (sample_level - dark_level)
    if tile.flats and (not sets or brightest < least):
        raise InputError(
            f"{tile.name}: the flats are dark, at {brightest:.4g} counts beside the projections' "
            f'{sample_level:.4g}. Set scan.flats and scan.darks, or scan.flats = "none".'
        )
    return darks, sets


def _one_by_one(reader: TileReader, frames: Frames) -> Iterator[Counts]:
    return (reader.read(frames, [index])[0] for index in range(frames.count))


def _count(sets: Iterable[FlatSet]) -> int:
    return sum(each.frames.count for each in sets)
