"""The stages that warp a volume onto a fixed grid and publish it."""

import math

import numpy as np

from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.publishing.planning import plan_shards, sized_pyramid
from teravox.publishing.settings import PublishSettings
from teravox.publishing.target import PublishTarget
from teravox.stage import Draft
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.planned import Xyz
from teravox.warping.resampling import HALO, Interpolation, voxel_bytes
from teravox.warping.stages import WarpVolume

_REGISTERED = PublishTarget(path="registered", view="registered")
_MAX_WINDOW_BYTES = 2**30
_MAX_UPSAMPLING = 10**6
"""Output voxels per source voxel. More can only come from a wrong unit."""


class Warp(Frozen):
    fixed: VoxelGrid
    transform_url: str
    """Where an earlier stage saves the transform from fixed millimetres to the volume's."""
    voxel_size_um: float | Xyz | None = None
    """By default the volume's finest."""
    interpolation: Interpolation = "linear"
    keep_url: str | None = None
    """Where an earlier stage saves the mask of the atlas's brain and the sample's tissue."""
    keep_share: float = 0.55
    """How much of the fixed grid is expected near that mask."""


def plan_warp(
    draft: Draft,
    volume: PlannedVolume,
    warp: Warp,
    publish: PublishSettings,
    target: PublishTarget = _REGISTERED,
) -> VoxelGrid:
    """Publish the warped volume, unless the job leaves `registered` out. Returns its grid."""
    size_um = warp.voxel_size_um or min(volume.voxel_size_um)
    grid = warp.fixed.resampled(size_um if isinstance(size_um, tuple) else (size_um,) * 3)
    if target.path == "registered" and "registered" not in publish.volumes:
        return grid
    _require_plausible_size(grid, volume)
    skipping = {}
    if publish.outside_brain == "skip" and not target.labels:
        if warp.keep_url is None:
            raise InputError(
                'publish.outside_brain = "skip" needs an atlas to tell where the brain is. Add '
                '[atlas], or set it to "keep".'
            )
        skipping = warp.model_dump(include={"keep_url", "keep_share"})
        skipping["margin_um"] = publish.margin_um
    interpolation = "nearest" if target.labels else warp.interpolation
    stage = WarpVolume(
        output=draft.output,
        path=target.path,
        expected=sized_pyramid(draft, grid, volume.dtype, labels=target.labels),
        volume=volume.stored,
        fixed=VoxelGrid(shape=warp.fixed.shape, voxel_size_um=warp.fixed.voxel_size_um),
        transform_url=warp.transform_url,
        interpolation=interpolation,
        window_bytes=_window_bytes(draft, volume, interpolation),
        **skipping,
    )
    plan_shards(draft, stage, target, publish.formats if target.path == "registered" else ())
    return grid


def _window_bytes(draft: Draft, volume: PlannedVolume, interpolation: Interpolation) -> int:
    """Size the source window: a tile at any angle, but at most twice the expected volume."""
    size = voxel_bytes(np.dtype(volume.dtype), interpolation)
    whole = 2 * math.prod(side + 2 * HALO[interpolation] + 1 for side in volume.shape)
    share = max(200**3 * size, draft.task_bytes // 5)
    return min(whole * size, share, _MAX_WINDOW_BYTES)


def _require_plausible_size(grid: VoxelGrid, volume: PlannedVolume) -> None:
    if grid.voxels > max(_MAX_UPSAMPLING * volume.voxels, 10**12) or grid.voxels > 10**17:
        raise InputError(
            f"The warped volume would have {' × '.join(map(str, grid.size))} voxels, from "
            f"{' × '.join(map(str, volume.size))}. Check the voxel sizes and transform.unit_um."
        )
