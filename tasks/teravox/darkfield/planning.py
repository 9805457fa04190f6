"""From `[darkfield]` to stages."""

import math

from teravox.darkfield.description import SteppingScan
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.partition import TaskPartition, halo_voxels, min_task_bytes, partition_tasks
from teravox.darkfield.settings import DarkfieldSettings
from teravox.darkfield.stages import Backproject, FindFibres, FitSteps, Project, Publish
from teravox.darkfield.stages.publish import tracking_bytes
from teravox.errors import InputError
from teravox.stage import Draft

MAX_SIDE_VOXELS = 2048
_MIN_SIDE = 4
_MIN_SOURCE_DIAGONALS = 1.5
"""Keeps each ray within 20° of the central one, so that all cross the projector's planes."""
_PIXELS_PER_FIT = 2 * 10**8


def plan_darkfield(draft: Draft, settings: DarkfieldSettings) -> None:
    from teravox.darkfield.files.scan import describe_scan

    source = describe_scan(settings)
    geometry = _geometry(source, settings)
    purpose = "A dark-field volume of {2} × {1} × {0} voxels".format(*geometry.shape)
    purpose += " (darkfield.binning and size make it smaller)"
    halo = halo_voxels(settings.smoothing_voxels)
    tracking = tracking_bytes(geometry, settings.tracts)
    draft.require(max(min_task_bytes(geometry, 1 + 2 * halo), tracking), purpose)
    layout = partition_tasks(geometry, source.views, draft.task_bytes, settings.tasks, halo)
    fit = FitSteps(
        output=draft.output,
        source=source,
        binning=settings.binning,
        min_visibility=settings.min_visibility,
        views_per_task=min(layout.views_per_task, math.ceil(_PIXELS_PER_FIT / source.view_pixels)),
    )
    fitted = draft.add(fit, "Fitting the phase steps").folder
    folders = _iterate(draft, layout, fitted, settings.iterations)
    fibres = FindFibres(
        output=draft.output,
        layout=layout,
        directions=tuple(folders[1::2]),
        last=folders[-1],
        fitted=fitted,
        regularisation=settings.regularisation,
        smoothing_voxels=settings.smoothing_voxels,
    )
    folder = draft.add(fibres).folder
    draft.add(Publish(output=draft.output, layout=layout, fibres=folder, tracts=settings.tracts))


def _iterate(draft: Draft, layout: TaskPartition, fitted: str, iterations: int) -> list[str]:
    """Add the iterations, and list the folders of the data and then of each half's vector."""
    folders = [fitted]
    for iteration in range(1, iterations + 1):
        for half in Backproject, Project:
            stage = half(
                output=draft.output,
                layout=layout,
                iteration=iteration,
                fitted=fitted,
                last=folders[-1],
                before_last=folders[-2] if len(folders) > 1 else None,
            )
            folders.append(draft.add(stage).folder)
    return folders


def _geometry(source: SteppingScan, settings: DarkfieldSettings) -> ProjectionGeometry:
    binning, place = settings.binning, settings.file or settings.steps[0]
    rows, columns = source.rows // binning, source.columns // binning
    if min(rows, columns) < _MIN_SIDE:
        raise InputError(
            f"{place}: frames of {source.columns} × {source.rows}, binned by {binning}, have fewer "
            f"than {_MIN_SIDE} pixels a side. Lower darkfield.binning."
        )
    size = settings.size or (columns, columns, columns)
    if not _MIN_SIDE <= min(size) <= max(size) <= MAX_SIDE_VOXELS:
        raise InputError(
            f"{place}: the volume would have {size} voxels, where a side may have {_MIN_SIDE} to "
            f"{MAX_SIDE_VOXELS}. Set darkfield.binning or size."
        )
    voxel_size_um, distance = settings.pixel_size_um * binning, None
    if source_mm := settings.source_to_sample_mm:
        voxel_size_um *= source_mm / (source_mm + (settings.sample_to_detector_mm or 0))
        distance = 1000 * source_mm / voxel_size_um
        least = _MIN_SOURCE_DIAGONALS * max(math.hypot(*size), math.hypot(rows, columns))
        if distance < least:
            raise InputError(
                f"{place}: the cone is too wide. With these voxels the source must be "
                f"{least * voxel_size_um / 1000:.4g} mm from the sample, not {source_mm:g}. Check "
                "darkfield.source_to_sample_mm and pixel_size_um, or give a smaller size."
            )
    return ProjectionGeometry(
        shape=size[::-1],
        detector=(rows, columns),
        centre_px=((source.rows / binning - 1) / 2, (source.columns / binning - 1) / 2),
        voxel_size_um=voxel_size_um,
        source_distance_voxels=distance,
    )
