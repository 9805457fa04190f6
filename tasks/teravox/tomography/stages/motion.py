"""How each tile's pictures move from frame to frame: as the files say, and by their jitter."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from teravox import figures, rates, storage
from teravox.arrays import Float32, spread
from teravox.checks import Check
from teravox.scans.description import Tile
from teravox.scans.files import TileReader
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.tomography.alignment.detail import Detail
from teravox.tomography.alignment.jitter import BATCH_PIXELS, Neighbours
from teravox.tomography.alignment.samples import Sampler
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.motions import MotionRecord, read_motion, sampler_of, write_motion

_OVERVIEWS = 8
_OVERVIEW_PX = 256
_MEAN_VIEWS = 24
_BAND_ROWS = 64
_PROFILE_BANDS = 32
_SAMPLED_FRAMES = 6 * 40 + _MEAN_VIEWS
_MOST_JITTER_PX = 0.5
_MOST_ROUGHNESS = 0.5
_PICTURE_VIEWS = 360
_SINOGRAM = "The sinogram, with the angle downwards. Its traces should be smooth."


class Motion(Stage):
    kind = "tomography.motion"
    has_checks = True

    tiles: tuple[Tile, ...]
    flats: str
    rise_px_per_mm: float = 0
    """Of a helical scan."""
    jitter: bool = True
    """Whether to correct it."""

    def estimate(self) -> Estimate:
        count, first = len(self.tiles), self.tiles[0]
        frame, band = first.rows * first.columns, min(first.rows, _BAND_ROWS) * first.columns
        overview = frame // _binning(first) ** 2
        pixels = 3 * _OVERVIEWS * frame + _SAMPLED_FRAMES * band
        return Estimate(
            tasks=count,
            memory_bytes=40 * frame
            + max(40 * _OVERVIEWS * overview, 10 * _MEAN_VIEWS * band, 50 * BATCH_PIXELS)
            + 10**7,
            cpu_seconds=count
            * (
                rates.MATCH_TASK
                + rates.CORRECT_PIXEL * pixels
                + rates.MOTION_PIXEL * _SAMPLED_FRAMES * band
            ),
            read_bytes=count * (8 * frame + 3 * pixels),
            written_bytes=sum(24 * tile.frame_count for tile in self.tiles),
            reads=count * 2 * (_SAMPLED_FRAMES + _OVERVIEWS),
            writes=2 * count,
        )

    def run(self, index: int) -> None:
        with TileReader(self.tiles[index]) as reader:
            given = reader.shifts_px
            shifts_px = (
                np.zeros((len(reader.angles_rad), 2)) if given is None else given[:, ::-1].copy()
            )
            path = Trajectory(reader.angles_rad, shifts_px, bool(self.rise_px_per_mm))
            sampler = sampler_of(reader, self.flats, index, path)
            richest_row, attenuations = _overview(sampler, reader.tile)
            neighbours = _neighbours(sampler, reader.tile, richest_row)
            if path.is_helical and (heights_mm := reader.heights_mm) is not None:
                rises_px = heights_mm * self.rise_px_per_mm
                shifts_px[:, 0] += neighbours.rise_sign(rises_px) * rises_px
            roughness, in_time = neighbours.roughness(), neighbours
            if path.laps:  # A drift from one turn to the next would pass for jitter.
                laid_out = sampler_of(reader, self.flats, index, replace(path, is_helical=True))
                in_time = _neighbours(laid_out, reader.tile, richest_row)
            jitter = in_time.jitter(correct=self.jitter)
            if (roughness or 0) > _MOST_ROUGHNESS or (jitter.found_px.any() and not self.jitter):
                places = spread(len(path.turn.frames), _PICTURE_VIEWS)
                sinogram = [neighbours.frames(int(place)).mean(axis=0) for place in places]
                storage.write(
                    f"{self.folder}/{index}.png", figures.png(figures.grey(sinogram), 1200)
                )
        if jitter.shifts_px is not None:
            shifts_px += jitter.shifts_px
        record = MotionRecord(
            is_helical=path.is_helical,
            richest_row=richest_row,
            attenuations=attenuations,
            jitter_px=round(math.hypot(*jitter.found_px), 3),
            jitter_left_px=round(math.hypot(*jitter.left_px), 3),
            roughness=roughness and round(roughness, 4),
        )
        write_motion(self.folder, index, replace(path, shifts_px=shifts_px.round(4)), record)

    def finish(self) -> Summary:
        motions = [read_motion(self.folder, tile) for tile in range(len(self.tiles))]
        order = self._order([record.roughness for _, record in motions])
        return Summary(checks=(order, self._jitter(motions)))

    def _order(self, roughnesses: list[float | None]) -> Check:
        name = "neighbouring views"
        if not (
            known := [(each, tile) for tile, each in enumerate(roughnesses) if each is not None]
        ):
            return Check.not_applicable(name, "The views change too little, or lie over 4° apart.")
        roughness, tile = max(known)
        finding = (
            f"Of what changes over the turn of {self.tiles[tile].name}, {roughness:.0%} changes "
            "from one angle to the next."
        )
        advice = (
            "The angles do not belong to these frames, or the frames jump. Check the order of "
            "scan.files and scan.angles, or give scan.shifts."
        )
        check = Check.at_most(name, 100 * roughness, 100 * _MOST_ROUGHNESS, "%", finding, advice)
        return check.showing(f"{tile}.png", _SINOGRAM) if check.failed else check

    def _jitter(self, motions: list[tuple[Trajectory, MotionRecord]]) -> Check:
        worst = max(range(len(motions)), key=lambda tile: motions[tile][1].jitter_left_px)
        path, record = motions[worst]
        finding = "Neighbouring frames show no jitter."
        advice = "The stage or the specimen shakes. Give each frame's shift as scan.shifts."
        if record.jitter_px:
            finding = f"The frames of {self.tiles[worst].name} jitter by {record.jitter_px:.2f} px."
            if self.jitter:
                finding += f" That was corrected, but for about {record.jitter_left_px:.2f} px."
            else:
                advice += ' Or add "jitter" to scan.calibrate.'
        check = Check.at_most(
            "jitter", record.jitter_left_px, _MOST_JITTER_PX, "px", finding, advice
        )
        if record.jitter_px and self.jitter:
            frames = np.arange(len(path.shifts_px))
            curves = {
                "down": (frames, path.shifts_px[:, 0]),
                "right": (frames, path.shifts_px[:, 1]),
            }
            storage.write(
                f"{self.folder}/jitter.svg", figures.plot_svg(curves, "Frame", "Shift (px)")
            )
            check = check.showing(
                "jitter.svg", f"The shift of each frame of {self.tiles[worst].name}."
            )
        elif record.jitter_px:
            check = check.showing(f"{worst}.png", _SINOGRAM)
        return check


def _views(sampler: Sampler, count: int, rows: range, columns: int, binning: int = 1) -> Float32:
    """Read line integrals at spread angles, without the blocked views."""
    path = sampler.trajectory
    taps = path.taps(path.views_rad[spread(len(path.turn), count)])
    sample = sampler.sample(taps, (rows, range(columns)), binning, bare=True)
    return sample.lines[sample.is_lit]


def _binning(tile: Tile) -> int:
    return max(1, min(tile.rows, tile.columns) // _OVERVIEW_PX)


def _overview(sampler: Sampler, tile: Tile) -> tuple[int, tuple[float, ...]]:
    binning = _binning(tile)
    lines = _views(sampler, _OVERVIEWS, range(tile.rows), tile.columns, binning)
    detail = (Detail(1).band(lines - lines.mean(axis=0)) ** 2).mean(axis=(0, 2))
    row = ndimage.uniform_filter1d(detail, max(_BAND_ROWS // binning, 1), mode="constant").argmax()
    bands = np.array_split(lines.mean(axis=1), min(_PROFILE_BANDS, lines.shape[2]), axis=1)
    return int(row) * binning, tuple(round(float(band.mean(axis=1).max()), 5) for band in bands)


def _neighbours(sampler: Sampler, tile: Tile, row: int) -> Neighbours:
    top = int(np.clip(row - _BAND_ROWS // 2, 0, max(tile.rows - _BAND_ROWS, 0)))
    rows = range(top, min(top + _BAND_ROWS, tile.rows))
    mean = _views(sampler, _MEAN_VIEWS, rows, tile.columns).mean(axis=0)
    return Neighbours(sampler.trajectory, sampler.frames(rows), mean)
