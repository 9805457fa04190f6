"""From a job's `[scan]` to the stages that reconstruct it. No pixel is read here."""

from teravox.arrays import common
from teravox.errors import InputError
from teravox.scans.files import describe_scan
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, Stage
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.projections import PlannedProjections
from teravox.tomography.phase.optics import Optics
from teravox.tomography.phase.retrieval import halo_px
from teravox.tomography.scan_checks import optics_of
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
    Span,
)
from teravox.tomography.stages.alignment import plan_alignment
from teravox.tomography.stages.exposure import Exposure
from teravox.tomography.stages.flats import Flats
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
    optics = optics_of(found, phase)
    fields = Flats(output=output, tiles=tiles, mode=flats.mode, components=flats.components)
    alignment = plan_alignment(draft, found, scan, optics, fields.folder)
    expected, views = alignment.expected, alignment.views
    whole = _whole_projections(expected, optics, binning)
    crop = _rows_to_keep(whole, reconstruction.crop_z_px)
    rows = common(range(whole.rows), range(*crop)) if crop else range(whole.rows)

    margin = (halo_px(phase, optics.beams(binning)) * binning // _HALO_STEP_PX + 1) * _HALO_STEP_PX
    row_range = RowRange(
        tiles=tiles,
        flats=fields.folder,
        zingers=flats.zingers,
        geometry=alignment.folder,
        v_px=crop and (crop[0] * binning - margin, crop[1] * binning + margin),
    )
    load = Workload.of(row_range, expected, fields.variations())
    exposure = Exposure(
        output=output,
        names=tuple(tile.name for tile in tiles),
        flats=fields.folder,
        geometry=alignment.folder,
        stated=None if flats.exposure == "air" else flats.exposure,
        edge_is_air=flats.exposure == "air",
        profile_bytes=fields.profile_bytes,
    )
    # The gains of the tiles need their means, even if ring artefacts are left.
    survey = TileSurvey(output=output, row_range=row_range, load=load, exposure=exposure.folder)
    means = RingStatistics(output=output, row_range=row_range, load=load, survey=survey.folder)
    _add(draft, fields, *alignment.stages, exposure, survey, means)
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

    work = StitchWork(expected, rows, views, binning, load, alignment.is_paired, phase, optics)
    stitch = Stitch(
        output=output,
        row_range=row_range,
        means=means.folder,
        rings=corrections.folder if corrections else None,
        exposure=exposure.folder,
        optics=optics,
        phase=phase,
        binning=binning,
        crop_rows=crop,
        blocks=work.cut(draft),
    )
    _add(draft, stitch)
    counts = {"rows": len(rows), "angles": views, "angle_blocks": -(-views // stitch.blocks.views)}
    scale = tiles[0].line_integral_scale or 1.0
    return whole.model_copy(update={"folder": stitch.folder, "scale": scale, **counts})


def _add(draft: Draft, *stages: Stage) -> None:
    for stage in stages:
        draft.add(stage, f'The stage "{stage.title}"')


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
