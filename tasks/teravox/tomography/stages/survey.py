"""One pass over all frames, for their mean over angles, their levels and their overlaps' means."""

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float32
from teravox.checks import Check
from teravox.errors import InputError
from teravox.parallel import in_threads
from teravox.scans.files import TileReader
from teravox.stage import Estimate, Unkeyed
from teravox.summary import Section, Summary, Table
from teravox.tomography.alignment.angles import Turn
from teravox.tomography.files.frames import FlatField, Transmissions, prefetch_pool
from teravox.tomography.files.planes import FlatsRecord, read_planes, write_planes
from teravox.tomography.files.surveys import Tables
from teravox.tomography.preprocessing.air import AirMeter
from teravox.tomography.preprocessing.flats import blocked_frames
from teravox.tomography.preprocessing.rings import mean_and_standard_error
from teravox.tomography.stages.exposure import read_air
from teravox.tomography.stages.row_range import RowRange, RowRangeStage, Workload
from teravox.tomography.stitching.gains import OverlapMeans

_SECTORS = 8
_MOST_FILLED, _MOST_BLOCKED = 0.05, 0.1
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
    exposure: str | None = None
    """Where the windows of air lie, if each frame's is to be measured."""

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
        air = AirMeter(read_air(self.exposure).windows[tile] if self.exposure else (), rows)
        field = FlatField.read(self.row_range.flats, tile, rows)
        with TileReader(self.row_range.tiles[tile]) as reader, prefetch_pool(reader.tile) as pool:
            turn = Turn.of(reader.angles_rad)
            frames = Transmissions(reader, field, turn, self.row_range.zingers, pool=pool)
            places = np.array_split(np.arange(len(turn.frames)), sectors)
            for sector in np.array_split(np.arange(sectors), self._parts)[index % self._parts]:
                total, tables = _survey(frames, places[sector].tolist(), windows, air)
                if not self.exposure:
                    del tables["air"]
                tables["angles_rad"] = reader.angles_rad[turn.frames[places[sector]]]
                tables["frames"] = turn.frames[places[sector]].astype(np.float64)
                write_planes(f"{self.folder}/{tile}-{sector}.planes", [total], rows.start)
                storage.write_npz(f"{self.folder}/{tile}-{sector}.npz", **tables)


def _survey(
    frames: Transmissions, places: list[int], windows: OverlapMeans, air: AirMeter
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
        entries.append((level, frames.repairs, weights, windows.of(image, place), air.of(image)))
    names = ("levels", "repairs", "eigen_weights", "window_means", "air")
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
        share = totals["filled_pixels"] / self.load.pixels
        filled = Check.at_most(
            "filled pixels",
            100 * share,
            100 * _MOST_FILLED,
            "%",
            f"{share:.{0 if share > _MOST_FILLED else 2}%} of all values were no brighter than the "
            "dark, and were filled from their neighbours.",
            "The frames must hold intensities, not line integrals. If they are line integrals, set "
            'scan.values = "line-integrals". Otherwise the darks are too bright, or no light '
            "passes the specimen: check scan.darks.",
        )
        if filled.failed:
            warnings.append(f"{filled.finding} {filled.advice}")
            filled = self._with_filled_shown(filled, tiles[int(np.argmax(counts, axis=0)[1])])
        blocked = {
            t: own[_REPAIRS.index("blocked_frames")] for t, own in zip(tiles, counts, strict=True)
        }
        checks = [filled, self._blocked_check(blocked)]
        if totals["zingers"]:
            finding = f"{totals['zingers']:,} pixels were hit by zingers, and were replaced."
            checks.append(Check.note("zingers", finding, totals["zingers"], "pixels"))
        section = Section(title="Repairs", parts=(table,))
        return section.summary({"repairs": totals}, warnings, checks)

    def _with_filled_shown(self, check: Check, tile: int) -> Check:
        tables, own = storage.read_npz(f"{self.folder}/{tile}.npz"), self.row_range.tiles[tile]
        order = tables["frames"].argsort()
        percent = 100 * tables["repairs"][order, 0] / (len(self.tile_rows()[tile]) * own.columns)
        plot = figures.plot_svg({"filled": (tables["frames"][order], percent)}, "frame", "% filled")
        storage.write(f"{self.folder}/filled.svg", plot)
        return check.showing("filled.svg", f"The values that were filled in {own.name}.")

    def _blocked_check(self, counts: dict[int, int]) -> Check:
        tiles = self.row_range.tiles
        worst = max(counts, key=lambda tile: counts[tile] / tiles[tile].frame_count)
        frames = tiles[worst].frame_count
        check = Check.at_most(
            "blocked frames",
            100 * counts[worst] / frames,
            100 * _MOST_BLOCKED,
            "%",
            f"{counts[worst]:,} of the {frames:,} frames of {tiles[worst].name} were far darker or "
            "brighter than the others, and were left out.",
            "The beam was lost, something hid the specimen, or darks and flats lie among the "
            "projections. Check scan.files, scan.dark_frames and scan.flat_frames.",
        )
        if not check.failed:
            return check
        tables = storage.read_npz(f"{self.folder}/{worst}.npz")
        curve = {"level": (np.sort(tables["frames"]), tables["levels"][tables["frames"].argsort()])}
        storage.write(f"{self.folder}/levels.svg", figures.plot_svg(curve, "frame", "transmission"))
        return check.showing("levels.svg", f"The mean of each frame of {tiles[worst].name}.")
