"""From a job's `[scan]` to the stages that reconstruct it. No pixel is read here."""

import numpy as np

from teravox.errors import InputError
from teravox.scans.description import Scan, Tile
from teravox.scans.files import TileReader, describe_scan
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft, S
from teravox.tomography.angles import Turn, half_turn_views
from teravox.tomography.arrays import common
from teravox.tomography.files.projections import PlannedProjections
from teravox.tomography.layout import Geometry, Motors
from teravox.tomography.optics import Optics
from teravox.tomography.phase import halo_px
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
    Span,
)
from teravox.tomography.stages.flats import Flats
from teravox.tomography.stages.geometry import Placing
from teravox.tomography.stages.matching import Matching
from teravox.tomography.stages.reconstruct import plan_reconstruction
from teravox.tomography.stages.reconstruct_slicing import cone_rows
from teravox.tomography.stages.rings import Rings
from teravox.tomography.stages.stitch import Stitch, cone_of
from teravox.tomography.stages.stitch_sizing import StitchWork
from teravox.tomography.stages.stripe import Load, Stripe
from teravox.tomography.stages.survey import Means, Survey
from teravox.volumes import PlannedVolume

_UNKNOWN_PIXEL_UM = 1.0
_HALO_STEP_PX = 32
"""A stripe's halo is rounded up to this, so that a sweep of the phase filter shares one survey."""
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
    """With `crop_z_px`, all that follows the geometry reads only those rows and their halo."""

    def add(stage: S) -> S:
        draft.require(stage.estimate().memory_bytes, f'The stage "{stage.title}"')
        return draft.add(stage)

    found, binning, output = describe_scan(scan), reconstruction.binning, draft.output
    tiles = tuple(tile for own in (found.tiles, *found.further_tiles) for tile in own)
    optics, turn = _optics(found, phase), _common_turn(tiles)
    motors = _motors(found, tiles, optics)
    folded = turn.is_full and not optics.is_cone
    expected = _expected_geometry(found, motors, folded, scan.centre_px)
    whole = _whole_projections(expected, optics, binning)
    rows = _stored_rows(whole, reconstruction.crop_z_px)
    crop = reconstruction.crop_z_px and (rows.start, rows.stop)
    if reconstruction.crop_z_px and not optics.is_cone:
        crop = reconstruction.crop_z_px  # The projection may turn out taller than the motors say.
    halo = halo_px(phase, optics.beams(binning))

    fields = add(Flats(output=output, tiles=tiles, mode=flats.mode, components=flats.components))
    matches = add(Matching(output=output, tiles=tiles, motors=motors, flats=fields.folder))
    placing = add(_placing(matches, found, scan, folded))
    margin = (halo * binning // _HALO_STEP_PX + 1) * _HALO_STEP_PX
    stripe = Stripe(
        tiles=tiles,
        flats=fields.folder,
        zingers=flats.zingers,
        geometry=placing.folder,
        v_px=crop and (crop[0] * binning - margin, crop[1] * binning + margin),
    )
    load = Load.of(stripe, expected, fields.variations())
    survey = add(Survey(output=output, stripe=stripe, load=load))
    means = add(Means(output=output, stripe=stripe, load=load, survey=survey.folder))
    shared = {"output": output, "stripe": stripe, "means": means.folder}
    corrections = None
    if rings.method != "none":
        how = {"load": load, "method": rings.method, "sigma_px": rings.sigma_px}
        corrections = add(Rings.model_validate(shared | how)).folder

    interleaved = folded and not turn.is_paired and motors.rings == 1
    views = len(turn) if optics.is_cone else len(half_turn_views(turn, interleaved))
    work = StitchWork(expected, rows, views, binning, load, turn.is_paired, phase, optics)
    how = {"rings": corrections, "optics": optics, "phase": phase, "binning": binning}
    blocks = work.cut(draft)
    stitch = add(Stitch.model_validate(shared | how | {"crop_rows": crop, "blocks": blocks}))
    counts = {"rows": len(rows), "angles": views, "angle_blocks": -(-views // blocks.views)}
    return whole.model_copy(update={"folder": stitch.folder, **counts})


def _optics(scan: Scan, phase: PhaseSettings) -> Optics:
    propagates = phase.method in ("paganin", "ctf")
    known = {
        "pixel_size_um": scan.pixel_size_um,
        "energy_kev": scan.energy_kev,
        "distance_mm": min(scan.distances_mm, default=None),
    }
    if propagates and (unknown := [f"scan.{key}" for key, value in known.items() if not value]):
        raise InputError(
            f'phase.method = "{phase.method}" needs what the files do not give: set '
            f"{' and '.join(unknown)}, above 0."
        )
    if scan.further_tiles and not propagates:
        raise InputError(
            f'The scan has {len(scan.distances_mm)} distances, which only phase.method = "ctf" or '
            '"paganin" can combine. Choose one of them, or list the files of one distance.'
        )
    is_cone = bool(scan.source_distances_mm)
    if is_cone and not (scan.distances_mm and scan.pixel_size_um):
        raise InputError("A cone beam needs scan.distance_mm and scan.pixel_size_um.")
    if is_cone and len(scan.tiles) > 1:
        raise InputError(
            "Tiles of a cone beam see the sample from different points, and cannot be stitched. "
            "Reconstruct each in a job of its own."
        )
    return Optics(
        pixel_size_um=scan.pixel_size_um or _UNKNOWN_PIXEL_UM,
        energy_kev=scan.energy_kev if propagates else None,
        distances_mm=scan.distances_mm if propagates or is_cone else (),
        source_distances_mm=scan.source_distances_mm,
    )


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


def _motors(scan: Scan, tiles: tuple[Tile, ...], optics: Optics) -> Motors:
    pixel_mm, first = optics.sample_pixel_um / 1e3, tiles[0]
    sizes = optics.magnifications if optics.is_cone else [1.0] * (1 + len(scan.further_tiles))
    motors = Motors(
        shape=(first.rows, first.columns),
        axes_px=tuple((first.columns - 1) / 2 + (t.axis_offset_mm or 0) / pixel_mm for t in tiles),
        heights_px=tuple(((t.height_mm or 0) - (first.height_mm or 0)) / pixel_mm for t in tiles),
        zooms=tuple(each / sizes[0] for each in sizes),
    )
    if apart := motors.apart():
        joined = [tile for tile in range(motors.positions) if tile not in apart]
        pairs = [(inside, outside) for inside in joined for outside in apart]
        one, other = min(
            pairs, key=lambda p: np.abs(motors.shift_px(*p) / np.array(motors.shape)).sum()
        )
        down_px, across_px = np.abs(motors.shift_px(one, other))
        raise InputError(
            f"{tiles[one].name} and {tiles[other].name} do not overlap: their motors put them "
            f"{across_px:.0f} columns and {down_px:.0f} rows apart, and a frame is {first.columns} "
            f"× {first.rows}. Add the tile between them, or check scan.pixel_size_um "
            f"({optics.pixel_size_um:g}) and scan.positions."
        )
    return motors


def _expected_geometry(
    scan: Scan, motors: Motors, folded: bool, centre_px: float | None
) -> Geometry:
    """By the motors. Where their zero may be anywhere, the widest that the scan can turn out."""
    columns = motors.shape[1]
    if centre_px is not None and not 0 <= centre_px <= columns - 1:
        raise InputError(
            f"scan.centre_px = {centre_px:g} lies outside the columns, 0 to {columns - 1}."
        )
    axes_px = np.array(motors.axes_px)
    nearest = int(np.abs(axes_px - columns / 2).argmin())
    is_absolute = scan.is_outline or scan.format == "ANATOMIX"
    outside_px = max(-axes_px[nearest], axes_px[nearest] - columns + 1)
    if is_absolute and centre_px is None and outside_px > columns / 2:
        raise InputError(
            f"{scan.tiles[nearest].name}: by its motor the axis lies {outside_px:.0f} px outside "
            "this, the nearest tile, so opposite views do not overlap. Add the inner ring to "
            "scan.files, or set scan.centre_px."
        )
    if centre_px is not None and (is_absolute or motors.rings == 1):
        axes_px += centre_px - axes_px[nearest]
    elif not is_absolute:
        axes_px -= axes_px.max()
    return Geometry(
        shape=motors.shape,
        axes_px=tuple(axes_px.tolist()),
        tops_px=motors.heights_px,
        zooms=motors.zooms,
        folded=folded,
    ).from_reference()


def _whole_projections(expected: Geometry, optics: Optics, binning: int) -> PlannedProjections:
    """Their size and optics, with no crop."""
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


def _stored_rows(whole: PlannedProjections, crop_z_px: Span | None) -> range:
    if crop_z_px is None:
        return range(whole.rows)
    if crop_z_px[0] >= whole.rows:
        raise InputError(
            f"reconstruction.crop_z_px begins at {crop_z_px[0]}, but the volume has only "
            f"{whole.rows} slices."
        )
    needed = cone_rows(whole, crop_z_px) if whole.cone else crop_z_px
    return common(range(whole.rows), range(*needed))


def _placing(matches: Matching, scan: Scan, settings: ScanSettings, folded: bool) -> Placing:
    notes = list(scan.warnings)
    if scan.pixel_size_um is None:
        notes.append(
            f"The files give no pixel size, so all values assume {_UNKNOWN_PIXEL_UM:g} "
            "µm. Set scan.pixel_size_um."
        )
    return Placing(
        output=matches.output,
        names=tuple(tile.name for tile in matches.tiles),
        motors=matches.motors,
        has_motors=scan.tiles[0].axis_offset_mm is not None,
        matches=matches.folder,
        folded=folded,
        centre_px=settings.centre_px,
        tilt_deg=settings.tilt_deg,
        rotation_sense=settings.rotation_sense,
        notes=tuple(notes),
    )
