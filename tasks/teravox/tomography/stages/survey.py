"""One pass over all frames, for their mean over angles, their levels and their overlaps' means."""

import numpy as np

from teravox import rates, storage
from teravox.arrays import Float32
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.scans.files import TileReader
from teravox.stage import Estimate, Unkeyed
from teravox.summary import Section, Summary, Table
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import FlatsRecord, read_planes, write_planes
from teravox.tomography.files.surveys import Tables
from teravox.tomography.preprocessing.flats import blocked_frames
from teravox.tomography.preprocessing.rings import mean_and_standard_error
from teravox.tomography.stages.row_range import RowRange, RowRangeStage, Workload
from teravox.tomography.stitching.gains import OverlapMeans

_SECTORS = 8
_MOST_FILLED = 0.05
_TASK_PIXELS = 3 * 10**8
_SUMMED_IN_ONE_GO = 64
_REPAIRS = (
    "dead_pixels",
    "filled_pixels",
    "zingers",
    "blocked_frames",
    "false_darks",
    "false_flats",
)


def sector_count(row_range: RowRange) -> int:
    """Count a tile's angular sectors: twice as many for large tiles, to make enough tasks."""
    frames = min(tile.frame_count for tile in row_range.tiles)
    return min(frames, _SECTORS * (2 if frames * row_range.frame_pixels > 10**10 else 1))


class TileSurvey(RowRangeStage):
    kind = "tomography.survey"
    revision = 2
    resumes_earlier = True

    load: Workload

    @property
    def _parts(self) -> int:
        """Tasks per tile."""
        return min(
            sector_count(self.row_range), -(-self.load.pixels // self.load.tiles // _TASK_PIXELS)
        )

    def estimate(self) -> Estimate:
        load, sectors = self.load, self.load.tiles * sector_count(self.row_range)
        per_frame_s = rates.SURVEY_FRAME + rates.SURVEY_PCA_FRAME * (load.variations > 2)
        per_pixel_s = rates.SURVEY_PIXEL + rates.EIGENFLAT_PIXEL * load.variations
        return Estimate(
            tasks=load.tiles * self._parts,
            memory_bytes=(56 + 6 * load.pixel_bytes + 8 * load.variations) * load.most_pixels
            + 10**7,
            cpu_seconds=load.pixels * per_pixel_s + load.frames * per_frame_s,
            read_bytes=load.pixels * load.pixel_bytes + sectors * 8 * load.most_pixels,
            written_bytes=sectors * 4 * load.most_pixels,
            reads=load.frames,
            writes=2 * sectors,
        )

    def begin(self) -> int:
        return super().begin() * self._parts

    def run(self, index: int) -> None:
        geometry, sectors = self.mosaic(), sector_count(self.row_range)
        tile, rows = list(self.row_range.rows(geometry).items())[index // self._parts]
        windows = self.row_range.overlap_means(geometry, tile, rows)
        field = FlatField.read(self.row_range.flats, tile, rows)
        with TileReader(self.row_range.tiles[tile]) as reader, prefetch_pool(reader.tile) as pool:
            turn = Turn.of(reader.angles_rad)
            frames = Transmissions(reader, field, turn, self.row_range.zingers, pool=pool)
            places = np.array_split(np.arange(len(turn.frames)), sectors)
            for sector in np.array_split(np.arange(sectors), self._parts)[index % self._parts]:
                total, tables = _survey(frames, places[sector].tolist(), windows)
                tables["angles_rad"] = reader.angles_rad[turn.frames[places[sector]]]
                tables["frames"] = turn.frames[places[sector]].astype(np.float64)
                write_planes(f"{self.folder}/{tile}-{sector}.planes", [total], rows.start)
                storage.write_npz(f"{self.folder}/{tile}-{sector}.npz", **tables)


def _survey(
    frames: Transmissions, places: list[int], windows: OverlapMeans
) -> tuple[Float32, Tables]:
    """Sum the frames' transmissions, and tabulate each frame's statistics."""
    total, recent = np.zeros(frames.shape), np.zeros(frames.shape, np.float32)
    entries = []
    for count, place in enumerate(places, 1):
        weights = frames.fit_eigenflats(place)
        image = frames.frame(place, weights)
        recent += image
        if count % _SUMMED_IN_ONE_GO == 0:
            total += recent
            recent.fill(0)
        level = image[:: max(1, len(image) // 64)].mean()
        entries.append((level, frames.repairs, weights, windows.of(image, place)))
    names = ("levels", "repairs", "eigen_weights", "window_means")
    columns = (np.array(column, np.float64) for column in zip(*entries, strict=True))
    return (total + recent).astype(np.float32), dict(zip(names, columns, strict=True))


class RingStatistics(RowRangeStage):
    """Gathers each tile's survey, and finds the frames to leave out."""

    kind = "tomography.ring_statistics"

    load: Unkeyed[Workload]
    survey: str

    def estimate(self) -> Estimate:
        load, sectors = self.load, sector_count(self.row_range)
        return Estimate(
            tasks=load.tiles,
            memory_bytes=56 * load.most_pixels + 10**7,
            cpu_seconds=load.tiles
            * sectors
            * (rates.SECTOR + rates.SECTOR_PIXEL * load.most_pixels),
            read_bytes=load.tiles * sectors * 4 * load.most_pixels,
            written_bytes=load.tiles * 8 * load.most_pixels,
            reads=3 * load.tiles * sectors,
            writes=3 * load.tiles,
        )

    def run(self, index: int) -> None:
        tile, rows = list(self.tile_rows().items())[index]
        urls = [f"{self.survey}/{tile}-{sector}" for sector in range(sector_count(self.row_range))]
        parts = [storage.read_npz(f"{url}.npz") for url in urls]
        tables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        blocked = blocked_frames(tables["levels"])
        if (~blocked).sum() < 2 or tables["levels"].max() < 1e-4:
            raise InputError(
                f"{self.row_range.tiles[tile].name}: the projections are no brighter than the "
                "darks. Check scan.files and scan.darks."
            )
        lit = np.split(~blocked, np.cumsum([len(part["levels"]) for part in parts])[:-1])
        sums = (
            (read_planes(f"{url}.planes", rows)[0], int(own.sum()))
            for url, own in zip(urls, lit, strict=True)
            if own.any()
        )
        write_planes(f"{self.folder}/{tile}.planes", mean_and_standard_error(sums), rows.start)
        storage.write_npz(f"{self.folder}/{tile}.npz", blocked=blocked, **tables)
        record = storage.read_model(f"{self.row_range.flats}/{tile}.json", FlatsRecord)
        filled, zingers = tables["repairs"][~blocked].sum(axis=0).astype(int).tolist()
        counts = (record.dead_pixels, filled, zingers, int(blocked.sum()))
        storage.write_json(
            f"{self.folder}/{tile}.json", [*counts, record.false_darks, record.false_flats]
        )

    def finish(self) -> Summary:
        tiles = list(self.tile_rows())
        counts = list(in_threads(storage.read_json, [f"{self.folder}/{t}.json" for t in tiles], 8))
        totals = dict(zip(_REPAIRS, np.sum(counts, axis=0).tolist(), strict=True))
        table = Table(
            columns=("Tile", *(name.replace("_", " ").capitalize() for name in _REPAIRS)),
            rows=tuple(
                (self.row_range.tiles[t].name, *own) for t, own in zip(tiles, counts, strict=True)
            ),
            caption="Dead pixels are stuck, or show no more in flats than in darks. They and all "
            "values that are not positive and finite, are filled from their neighbours in each "
            "frame. Blocked frames, darks that are lit and flats that are not were left out.",
        )
        left_out = {"blocked_frames": "blocked frames", "false_darks": "darks that are not dark"}
        left_out["false_flats"] = "flats that are not lit"
        warnings = [f"Left out {totals[k]} {what}." for k, what in left_out.items() if totals[k]]
        if (share := totals["filled_pixels"] / self.load.pixels) > _MOST_FILLED:
            warnings.append(
                f"{share:.0%} of all values were no brighter than the dark, and were filled from "
                "their neighbours. The frames must hold intensities, not line integrals."
            )
        return Section(title="Repairs", parts=(table,)).summary({"repairs": totals}, warnings)
