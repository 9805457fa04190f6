"""The stages that put a volume into `public/`."""

from collections.abc import Sequence

from teravox.publishing.settings import PublishSettings
from teravox.publishing.sharding import Pyramid
from teravox.publishing.stages.pyramids import PublishVolume, ShardStage, UpperLevels
from teravox.publishing.target import Target
from teravox.stage import Draft
from teravox.volumes import PlannedVolume, VoxelGrid

__all__ = ["Target", "plan_precomputed", "plan_publication", "plan_shards", "sized_pyramid"]


def plan_publication(draft: Draft, volume: PlannedVolume, publish: PublishSettings) -> None:
    """`public/volume`, if the job asks for it."""
    if "volume" in publish.volumes:
        plan_precomputed(draft, volume, Target(path="volume", view="volume"), publish.formats)


def plan_precomputed(
    draft: Draft,
    channels: PlannedVolume | Sequence[PlannedVolume],
    target: Target,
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
    draft: Draft, stage: ShardStage, target: Target, formats: Sequence[str] = ()
) -> None:
    """Add a stage that makes shards, and those that complete its volume."""
    draft.require(stage.estimate().memory_bytes, f"Publishing {target.path}")
    draft.add(stage)
    draft.add(
        UpperLevels(
            output=draft.output, shards=stage.folder, expected=stage.expected, target=target
        )
    )
