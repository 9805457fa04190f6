"""Plan the stages that find a scan's geometry and check it."""

from dataclasses import dataclass

import numpy as np

from teravox.errors import InputError
from teravox.scans.description import Scan, Tile
from teravox.scans.files import TileReader
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.angles import Turn, half_turn_views
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.phase.optics import Optics
from teravox.tomography.scan_checks import UNKNOWN_PIXEL_UM, expected_geometry, motors_of
from teravox.tomography.stages.geometry import SolveGeometry
from teravox.tomography.stages.matching import Matching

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
    turn, motors = _common_turn(tiles), motors_of(scan, tiles, optics)
    folded = turn.is_full and not optics.is_cone
    expected = expected_geometry(scan, motors, folded, settings.centre_px)
    matches = Matching.fitting(draft, tiles, motors, flats)
    geometry = _geometry_stage(matches, scan, settings, folded)
    interleaved = folded and not turn.is_paired and motors.annuli == 1
    views = len(turn) if optics.is_cone else len(half_turn_views(turn, interleaved))
    return PlannedAlignment((matches, geometry), geometry.folder, expected, views, turn.is_paired)


def _common_turn(tiles: tuple[Tile, ...]) -> Turn:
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
    return turns[0]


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
        folded=folded,
        centre_px=settings.centre_px,
        tilt_deg=settings.tilt_deg,
        rotation_sense=settings.rotation_sense,
        warnings=tuple(notes),
    )
