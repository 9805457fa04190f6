"""Plan the stages that find a scan's geometry and check it."""

from dataclasses import dataclass

import numpy as np

from teravox.errors import InputError
from teravox.scans.description import Scan, Tile
from teravox.scans.files import TileReader
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.angles import MORE_VIEWS, TURN, Turn, half_turn_views, helix_views
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.terms import KINDS, Kind
from teravox.tomography.files.distortion import read_distortion
from teravox.tomography.phase.optics import Optics
from teravox.tomography.scan_checks import UNKNOWN_PIXEL_UM, expected_geometry, motors_of
from teravox.tomography.stages.agreement import CheckAgreement
from teravox.tomography.stages.geometry.stage import SolveGeometry
from teravox.tomography.stages.links import views_for
from teravox.tomography.stages.matching import Matching
from teravox.tomography.stages.motion import Motion

_LEAST_VIEWS = 4
_LEAST_COLUMNS = 8


@dataclass(frozen=True)
class PlannedAlignment:
    stages: tuple[Stage, ...]
    folder: str
    """Where the geometry will lie."""
    expected: MosaicGeometry
    """By the motors."""
    views: int
    """How many projections there will be."""
    is_paired: bool
    """Every projection can be made of whole frames, with none interpolated."""


def plan_alignment(
    draft: Draft, scan: Scan, settings: ScanSettings, optics: Optics, flats: str
) -> PlannedAlignment:
    tiles = tuple(tile for own in (scan.tiles, *scan.further_tiles) for tile in own)
    turns, motors = _turns(tiles), motors_of(scan, tiles, optics)
    turn = max(turns, key=lambda each: len(each) * (MORE_VIEWS if each is turns[0] else 1))
    folded = turn.is_full and not optics.is_cone
    expected = expected_geometry(scan, motors, folded, settings.centre_px)
    interleaved = folded and not turn.is_paired and motors.annuli == 1
    views = len(turn) if optics.is_cone else len(half_turn_views(turn, interleaved))
    px_per_mm = 1e3 / optics.sample_pixel_um if _is_helical(scan, tiles, optics) else 0
    if px_per_mm:
        expected, views = _as_helix(expected, tiles, px_per_mm)

    jitter = "jitter" in settings.calibrate
    motion = Motion(
        output=draft.output, tiles=tiles, flats=flats, rise_px_per_mm=px_per_mm, jitter=jitter
    )
    matches = Matching(
        output=draft.output,
        tiles=tiles,
        motors=motors,
        flats=flats,
        views=views_for(motors.shape),
        motion=motion.folder,
        is_cone=optics.is_cone,
        kinds=_kinds(settings, optics),
        distortion=_distortion(settings, tiles[0]),
    ).fitted_to(draft)
    geometry = _geometry_stage(matches, scan, settings, expected.folded)
    checks = CheckAgreement(
        output=draft.output,
        tiles=tiles,
        motors=motors,
        flats=flats,
        views=matches.views + 1,  # so that they are other views
        motion=motion.folder,
        most_pixels=matches.most_pixels,
        geometry=geometry.folder,
        is_cone=optics.is_cone,
    )
    is_paired = turn.is_paired and all(len(each) == len(turn) for each in turns)
    stages = motion, matches, geometry, checks
    return PlannedAlignment(stages, geometry.folder, expected, views, is_paired)


def _kinds(settings: ScanSettings, optics: Optics) -> tuple[Kind, ...]:
    """List the terms to fit. Opposite views of a cone differ, which would pass for motion."""
    wanted = set(() if optics.is_cone else settings.calibrate)
    wanted -= {"distortion"} if settings.distortion else set()
    return tuple(k for k in KINDS if k == "tilt" or any(map(k.startswith, wanted)))


def _distortion(settings: ScanSettings, tile: Tile) -> Distortion | None:
    if settings.distortion is None:
        return None
    stored = {"bottom_row_first": tile.bottom_row_first, "transposed": tile.transposed}
    return read_distortion(settings.distortion, (tile.rows, tile.columns), **stored)


def _is_helical(scan: Scan, tiles: tuple[Tile, ...], optics: Optics) -> bool:
    rising = [tile.name for tile in tiles if tile.rise]
    if rising and (optics.is_cone or scan.pixel_size_um is None):
        cure = (
            "Teravox takes a helix only in a parallel beam"
            if optics.is_cone
            else "Set scan.pixel_size_um"
        )
        raise InputError(
            f"{rising[0]} is a helical scan, as the stage rises while it turns. {cure}, or set "
            "scan.rise_mm_per_turn = 0 if the stage stood still."
        )
    return bool(rising)


def _as_helix(
    expected: MosaicGeometry, tiles: tuple[Tile, ...], px_per_mm: float
) -> tuple[MosaicGeometry, int]:
    """Add the rise to the expected geometry, and count the projections."""
    travels_px, views, turns = [], 0, 0.0
    for tile in tiles:
        with TileReader(tile) as reader:
            heights_mm, angles_rad = reader.heights_mm, reader.angles_rad
        travels_px.append((0 if heights_mm is None else -np.ptp(heights_mm) * px_per_mm, 0))
        views, turns = (
            max(views, len(helix_views(angles_rad))),
            np.ptp(np.unwrap(angles_rad)) / TURN,
        )
    helix = {"travels_px": tuple(travels_px), "turns": float(turns), "folded": True}
    return expected.model_copy(update=helix), views


def _turns(tiles: tuple[Tile, ...]) -> list[Turn]:
    turns = []
    for tile in tiles:
        with TileReader(tile) as reader:
            turns.append(Turn.of(reader.angles_rad))
        if len(turns[-1]) < _LEAST_VIEWS or tile.columns < _LEAST_COLUMNS:
            raise InputError(
                f"{tile.name} has {len(turns[-1])} distinct angles and {tile.columns} columns: "
                f"{_LEAST_VIEWS} and {_LEAST_COLUMNS} are the least. Check scan.files "
                "and scan.angles."
            )
        unseen = turns[-1].taps(turns[0].angles_rad).miss_steps > 2
        if turns[-1].is_full != turns[0].is_full or unseen.mean() > 0.1:
            raise InputError(
                f"{tile.name} covers {_range_of(turns[-1])}, but {tiles[0].name} covers "
                f"{_range_of(turns[0])}. Tiles must share their angles: check scan.files."
            )
    return turns


def _range_of(turn: Turn) -> str:
    return f"{np.degrees(turn.angles_rad[0]):.0f}° to {np.degrees(turn.angles_rad[-1]):.0f}°"


def _geometry_stage(
    matches: Matching, scan: Scan, settings: ScanSettings, folded: bool
) -> SolveGeometry:
    notes = list(scan.warnings)
    if scan.pixel_size_um is None:
        notes.append(
            f"The files give no pixel size, so all values assume {UNKNOWN_PIXEL_UM:g} "
            "µm. Set scan.pixel_size_um."
        )
    return SolveGeometry(
        output=matches.output,
        names=tuple(tile.name for tile in matches.tiles),
        motors=matches.motors,
        has_motors=scan.tiles[0].axis_offset_mm is not None,
        matches=matches.folder,
        motion=matches.motion,
        kinds=matches.kinds,
        distortion=matches.distortion,
        folded=folded,
        centre_px=settings.centre_px,
        tilt_deg=settings.tilt_deg,
        rotation_sense=settings.rotation_sense,
        warnings=tuple(notes),
    )
