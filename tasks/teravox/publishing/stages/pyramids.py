"""Publishing a volume of any size: its two finest levels by subregion, then the rest by shard."""

import math
from abc import abstractmethod

from teravox import rates, storage
from teravox.frozen import Versioned
from teravox.publishing.files.shards import BlockSource, write_shards
from teravox.publishing.files.stored import WorkVolumeSource, source_peak_bytes
from teravox.publishing.sharding import Pyramid
from teravox.publishing.target import PublishTarget
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import create_volume, open_volume
from teravox.volumes.layout import VolumeMetadata
from teravox.volumes.pyramid import binned_box

DIRECT_LEVELS = 2
GZIP_RATIO = 0.85
"""The compressed size of noisy 16-bit data, per byte."""
_BINNING = 2**DIRECT_LEVELS


class Publication(Versioned):
    """The pyramid and metadata, fixed by the first stage once the true shape is known."""

    pyramid: Pyramid
    description: VolumeMetadata


def read_publication(folder: str) -> Publication:
    return storage.read_model(f"{folder}/publication.json", Publication)


class ShardStage(Stage):
    """Writes the two finest levels of whatever `source` gives, and keeps the third in `work/`."""

    path: str
    expected: Pyramid
    """For estimates. Its size of shard is used whatever the true shape."""

    @property
    def publishes(self) -> tuple[str, ...]:
        return (self.path,)

    @property
    def in_place(self) -> str:
        return r"[\d.e+_]+{tag}/[0-9a-f]+\.shard"

    @abstractmethod
    def describe(self) -> VolumeMetadata:
        """Return the metadata of the volume to publish. Earlier stages are done."""

    @abstractmethod
    def source(self) -> BlockSource: ...

    def estimate_with_source(
        self, memory_bytes: int, cpu_seconds: float, read_bytes: int, filled_share: float = 1.0
    ) -> Estimate:
        """Add the cost of writing the shards to the given cost of their source."""
        shards, size = self.expected.scales()[0].shards, self.expected.voxel_bytes
        raw_bytes = self.expected.grid.voxels * size
        third_level_bytes = math.prod(map(min, shards.block, shards.shape)) * size // _BINNING**3
        return Estimate(
            tasks=len(shards),
            memory_bytes=4 * third_level_bytes + 20 * 2**20 * size + memory_bytes,
            cpu_seconds=raw_bytes * (8 / 7 * filled_share + 0.02) * rates.PACK_BYTE + cpu_seconds,
            read_bytes=read_bytes,
            reads=read_bytes // 2**20 + len(shards),
            written_bytes=int(raw_bytes * (9 / 8 * filled_share * GZIP_RATIO + 1 / 56)),
            writes=len(shards) * (DIRECT_LEVELS + 5),
        )

    def begin(self) -> int:
        description = self.describe()
        pyramid = self.expected.model_copy(update={"grid": description.grid, "tag": self.tag})
        scales = pyramid.scales()
        if len(scales) > DIRECT_LEVELS:
            # Cubic voxels, so that it is halved along every axis as the pyramid is.
            grid = VoxelGrid(shape=scales[DIRECT_LEVELS].shape, voxel_size_um=(1, 1, 1))
            piece = [side // _BINNING for side in scales[0].shard_shape]
            for url in _work_urls(self.folder, pyramid):
                create_volume(url, grid, pyramid.dtype, piece, pyramid.labels)
        publication = Publication(pyramid=pyramid, description=description)
        storage.write_model(f"{self.folder}/publication.json", publication)
        return len(scales[0].shards)

    def run(self, index: int) -> None:
        pyramid = read_publication(self.folder).pyramid
        scales = pyramid.scales()
        box = scales[0].shards[index]
        url = self.live(self.path)
        third_level = write_shards(url, pyramid, scales[:DIRECT_LEVELS], box, self.source())
        if third_level is not None and len(scales) > DIRECT_LEVELS:
            for url, channel in zip(_work_urls(self.folder, pyramid), third_level, strict=True):
                open_volume(url).write(binned_box(box, (_BINNING,) * 3), channel)


def _work_urls(folder: str, pyramid: Pyramid) -> list[str]:
    return [f"{folder}/channel_{channel}" for channel in range(pyramid.channels)]


class PublishVolume(ShardStage):
    kind = "publishing.shards"
    title_format = "publish {path}"

    channels: tuple[PlannedVolume, ...]

    def estimate(self) -> Estimate:
        voxels, size = self.expected.grid.voxels, self.expected.voxel_bytes
        return self.estimate_with_source(
            source_peak_bytes(voxels, size), voxels * size * rates.READ_BYTE, voxels * size
        )

    def describe(self) -> VolumeMetadata:
        return open_volume(self.channels[0].url).description()

    def source(self) -> BlockSource:
        return WorkVolumeSource([open_volume(channel.url) for channel in self.channels])


class UpperLevels(Stage):
    """Writes the remaining levels, and last of all `info`."""

    kind = "publishing.upper_levels"
    title_format = "pyramid of {target.path}"

    shards: str
    """The folder of the `ShardStage`."""
    expected: Pyramid
    target: PublishTarget

    @property
    def publishes(self) -> tuple[str, ...]:
        return (self.target.path,)

    def estimate(self) -> Estimate:
        scales, size = self.expected.scales()[DIRECT_LEVELS:], self.expected.voxel_bytes
        voxels = sum(math.prod(scale.shape) for scale in scales)
        tasks = _upper_tasks(self.expected)
        return Estimate(
            tasks=tasks,
            memory_bytes=source_peak_bytes(voxels, size) + 4 * 2**20 * size,
            cpu_seconds=voxels * size * (rates.PACK_BYTE + rates.READ_BYTE),
            read_bytes=voxels * size,
            written_bytes=int(voxels * size * GZIP_RATIO),
            reads=voxels * size // 2**20 + len(self.expected.scales()[0].shards) * len(scales),
            writes=tasks,
        )

    def begin(self) -> int:
        return _upper_tasks(read_publication(self.shards).pyramid)

    def run(self, index: int) -> None:
        pyramid = read_publication(self.shards).pyramid
        for scale in pyramid.scales()[DIRECT_LEVELS:]:
            if index < len(scale.shards):
                third_level = [open_volume(url) for url in _work_urls(self.shards, pyramid)]
                source = WorkVolumeSource(third_level, 2 ** (scale.level - DIRECT_LEVELS))
                url = self.live(self.target.path)
                write_shards(url, pyramid, [scale], scale.shards[index], source)
                return
            index -= len(scale.shards)

    def finish(self) -> Summary:
        publication = read_publication(self.shards)
        info = publication.pyramid.info() | self.target.extra_info
        storage.write_json(self.public(f"{self.target.path}/info"), info)
        return self.target.summary(publication.description, publication.pyramid.channels)


def _upper_tasks(pyramid: Pyramid) -> int:
    return max(1, sum(len(scale.shards) for scale in pyramid.scales()[DIRECT_LEVELS:]))
