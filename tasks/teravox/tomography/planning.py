"""From a job's `[scan]` to the stages that reconstruct it. No pixel is read here."""

import numpy as np

from teravox.arrays import common
from teravox.errors import InputError
from teravox.scans.description import Scan, Tile
from teravox.scans.files import TileReader, describe_scan
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.angles import Turn, half_turn_views
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.projections import PlannedProjections
from teravox.tomography.phase.optics import Optics
from teravox.tomography.phase.retrieval import halo_px
from teravox.tomography.scan_checks import UNKNOWN_PIXEL_UM, expected_geometry, motors_of, optics_of
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
    Span,
)
from teravox.tomography.stages.flats import Flats
from teravox.tomography.stages.geometry import SolveGeometry
from teravox.tomography.stages.matching import Matching
from teravox.tomography.stages.reconstruct.slicing import cone_rows
from teravox.tomography.stages.reconstruct.stage import plan_reconstruction
from teravox.tomography.stages.rings import RingCorrection
from teravox.tomography.stages.row_range import RowRange, Workload
from teravox.tomography.stages.stitch.sizing import StitchWork
from teravox.tomography.stages.stitch.stage import Stitch, cone_of
from teravox.tomography.stages.survey import RingStatistics, TileSurvey
from teravox.volumes import PlannedVolume

_HALO_STEP_PX = 32
"""A row range's halo is rounded up to this, so that a sweep of phase filters shares one survey."""
_LEAST_VIEWS = 4
_LEAST_COLUMNS = 8


def plan_scan(
    draft: Draft,
    scan: ScanSettings,
    flats: FlatsSettings,
    rings: RingsSettings,
    phase: PhaseSettings,
    reconstruction: ReconstructionSettings,
) -> PlannedVolume:
    projections = plan_projections(draft, scan, flats, rings, phase, reconstruction)
    volume = plan_reconstruction(draft, projections, rings, reconstruction)
    return volume.model_copy(update={"orientation": scan.orientation})


def plan_projections(
    draft: Draft,
    scan: ScanSettings,
    flats: FlatsSettings,
    rings: RingsSettings,
    phase: PhaseSettings,
    reconstruction: ReconstructionSettings,
) -> PlannedProjections:
    """Add the stages up to stitching. After the geometry, they read only `crop_z_px` and a halo."""

    found, binning, output = describe_scan(scan), reconstruction.binning, draft.output
    tiles = tuple(tile for own in (found.tiles, *found.further_tiles) for tile in own)
    optics, turn = optics_of(found, phase), _common_turn(tiles)
    motors = motors_of(found, tiles, optics)
    folded = turn.is_full and not optics.is_cone
    expected = expected_geometry(found, motors, folded, scan.centre_px)
    whole = _whole_projections(expected, optics, binning)
    crop = _rows_to_keep(whole, reconstruction.crop_z_px)
    rows = common(range(whole.rows), range(*crop)) if crop else range(whole.rows)

    fields = Flats(output=output, tiles=tiles, mode=flats.mode, components=flats.components)
    matches = Matching.fitting(draft, tiles, motors, fields.folder)
    geometry = _geometry_stage(matches, found, scan, folded)
    margin = (halo_px(phase, optics.beams(binning)) * binning // _HALO_STEP_PX + 1) * _HALO_STEP_PX
    row_range = RowRange(
        tiles=tiles,
        flats=fields.folder,
        zingers=flats.zingers,
        geometry=geometry.folder,
        v_px=crop and (crop[0] * binning - margin, crop[1] * binning + margin),
    )
    load = Workload.of(row_range, expected, fields.variations())
    # The gains of the tiles need their means, even if ring artefacts are left.
    survey = TileSurvey(output=output, row_range=row_range, load=load)
    means = RingStatistics(output=output, row_range=row_range, load=load, survey=survey.folder)
    _add(draft, fields, matches, geometry, survey, means)
    corrections = None
    if rings.method != "none":
        corrections = RingCorrection(
            output=output,
            row_range=row_range,
            load=load,
            means=means.folder,
            method=rings.method,
            sigma_px=rings.sigma_px,
        )
        _add(draft, corrections)

    interleaved = folded and not turn.is_paired and motors.annuli == 1
    views = len(turn) if optics.is_cone else len(half_turn_views(turn, interleaved))
    work = StitchWork(expected, rows, views, binning, load, turn.is_paired, phase, optics)
    stitch = Stitch(
        output=output,
        row_range=row_range,
        means=means.folder,
        rings=corrections.folder if corrections else None,
        optics=optics,
        phase=phase,
        binning=binning,
        crop_rows=crop,
        blocks=work.cut(draft),
    )
    _add(draft, stitch)
    counts = {"rows": len(rows), "angles": views, "angle_blocks": -(-views // stitch.blocks.views)}
    return whole.model_copy(update={"folder": stitch.folder, **counts})


def _add(draft: Draft, *stages: Stage) -> None:
    for stage in stages:
        draft.add(stage, f'The stage "{stage.title}"')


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


def _whole_projections(
    expected: MosaicGeometry, optics: Optics, binning: int
) -> PlannedProjections:
    """Describe the uncropped projections' size and optics."""
    rows, columns = expected.canvas().shape
    if rows < binning or columns // binning < _LEAST_COLUMNS:
        raise InputError(
            f"reconstruction.binning = {binning} leaves too little of projections of {columns} × "
            f"{rows} pixels."
        )
    return PlannedProjections(
        folder="",
        rows=rows // binning,
        angles=0,
        columns=columns // binning,
        angle_blocks=0,
        pixel_size_um=optics.sample_pixel_um * binning,
        cone=cone_of(optics, rows, binning),
    )


def _rows_to_keep(whole: PlannedProjections, crop_z_px: Span | None) -> Span | None:
    """Choose the crop's rows, unclipped: the projection may be taller than the motors say."""
    if crop_z_px is None:
        return None
    if crop_z_px[0] >= whole.rows:
        raise InputError(
            f"reconstruction.crop_z_px begins at {crop_z_px[0]}, but the volume has only "
            f"{whole.rows} slices."
        )
    return cone_rows(whole, crop_z_px) if whole.cone else crop_z_px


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
