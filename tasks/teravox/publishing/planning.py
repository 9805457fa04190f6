"""The stages that put a volume into `public/`."""

from collections.abc import Sequence

from teravox.publishing.settings import PublishSettings
from teravox.publishing.sharding import Pyramid
from teravox.publishing.stages.exports import Export, OmeZarr, TiffStack
from teravox.publishing.stages.pyramids import PublishVolume, ShardStage, UpperLevels
from teravox.publishing.target import PublishTarget
from teravox.stage import Draft
from teravox.volumes import PlannedVolume, VoxelGrid


def plan_publication(draft: Draft, volume: PlannedVolume, publish: PublishSettings) -> None:
    """Plan `public/volume`, if the job asks for it."""
    if "volume" in publish.volumes:
        target = PublishTarget(path="volume", view="volume")
        plan_precomputed(draft, volume, target, publish.formats)


def plan_precomputed(
    draft: Draft,
    channels: PlannedVolume | Sequence[PlannedVolume],
    target: PublishTarget,
    formats: Sequence[str] = (),
) -> None:
    """Publish a work volume, or several of one shape as the channels of one."""
    channels = [channels] if isinstance(channels, PlannedVolume) else channels
    first = channels[0]
    stage = PublishVolume(
        output=draft.output,
        path=target.path,
        expected=sized_pyramid(draft, first, first.dtype, len(channels), target.labels),
        channels=tuple(channel.stored for channel in channels),
    )
    plan_shards(draft, stage, target, formats)


def sized_pyramid(
    draft: Draft, grid: VoxelGrid, dtype: str, channels: int = 1, labels: bool = False
) -> Pyramid:
    # A shard on its way to a bucket waits in a temporary folder, which may be memory.
    return Pyramid.sized(grid, dtype, channels, labels, shard_bytes=draft.task_bytes // 3)


def plan_shards(
    draft: Draft, stage: ShardStage, target: PublishTarget, formats: Sequence[str] = ()
) -> None:
    """Add a stage that makes shards, and those that complete its volume and export it."""
    path, expected = target.path, stage.expected
    draft.add(stage, f"Publishing {path}")
    upper = draft.add(
        UpperLevels(output=draft.output, shards=stage.folder, expected=expected, target=target)
    )
    large_sides = [side for side in (1024, 512) if expected.grid.voxels > 500 * side**3]
    kinds: dict[str, tuple[type[Export], list[int]]] = {
        "ome-zarr": (OmeZarr, [*large_sides, 256, 128]),
        "tiff": (TiffStack, [64, 32, 16, 8, 4, 2, 1]),
    }
    for name, (kind, sides) in kinds.items():
        if name not in formats:
            continue
        for side in sides:
            export = kind(
                output=draft.output, path=path, made_by=upper.folder, expected=expected, side=side
            )
            if export.estimate().memory_bytes <= draft.task_bytes:
                break
        draft.add(export, f"Exporting {path} as {name}")
