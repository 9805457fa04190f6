"""The warp: subregions of whole shards, each made from the source voxels that it needs."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from teravox import rates, storage
from teravox.arrays import Float64
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.frozen import Versioned
from teravox.parallel import read_ahead
from teravox.publishing.files.shards import BlockSource, ChunkReader
from teravox.publishing.stages.pyramids import ShardStage
from teravox.stage import Estimate, Unkeyed
from teravox.summary import Summary
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import open_volume
from teravox.volumes.layout import VolumeMetadata
from teravox.volumes.planned import Shape
from teravox.volumes.pyramid import Voxels, binned_box
from teravox.warping import geometry
from teravox.warping.files import load_keep_mask, load_transform, save_keep_mask, save_transform
from teravox.warping.resampling import (
    HALO,
    Interpolation,
    OutputBlock,
    VolumeResampler,
    source_factors,
    voxel_bytes,
)
from teravox.warping.sampling import TILE
from teravox.warping.transforms import Transform

_READ_AMPLIFICATION = 2.5
"""Source voxels that are read for each that is needed, since chunks overhang a turned block."""
_TILE_WINDOW_BYTES = 2**27
_LATTICE_BYTES = 60 * 2**20
"""Of a tile whose transform has to be evaluated at every voxel."""


class Sampling(Versioned):
    """How the source is read, fixed once the transform is known."""

    factors: Shape
    block_side: int


class WarpVolume(ShardStage):
    kind = "warping.warp"
    title_format = "warp to {path}"

    volume: PlannedVolume
    fixed: VoxelGrid
    transform_url: str
    interpolation: Interpolation
    window_bytes: Unkeyed[int]
    keep_url: str | None = None
    keep_share: Unkeyed[float] = 1.0
    margin_um: float = 0.0

    def estimate(self) -> Estimate:
        made = self.expected.grid.voxels * self.keep_share
        needed_bytes = min(self.volume.voxels, 8 * made) * np.dtype(self.volume.dtype).itemsize
        read_bytes = int(needed_bytes * self.keep_share * _READ_AMPLIFICATION)
        # Two blocks are held. A tile that does not fit them, or a spline's filter, takes a third.
        third = self.window_bytes if self.interpolation == "cubic" else _TILE_WINDOW_BYTES
        memory_bytes = 2 * self.window_bytes + min(third, self.window_bytes) + _LATTICE_BYTES
        cpu_seconds = made * rates.WARP_VOXEL[self.interpolation]
        return self.estimate_with_source(memory_bytes, cpu_seconds, read_bytes, self.keep_share)

    def describe(self) -> VolumeMetadata:
        source = open_volume(self.volume.url).description()
        return source.model_copy(update={"grid": self.expected.grid})

    def begin(self) -> int:
        source, warped = open_volume(self.volume.url), self.expected.grid
        transform = geometry.extrapolated(load_transform(self.transform_url), self.fixed)
        to_mm = Transform().then(geometry.voxels_to_mm(warped, on=self.fixed), transform)
        to_voxels = to_mm.then(geometry.voxels_to_mm(source.grid).inverse())
        _require_overlap(to_voxels, warped, source.grid)
        jacobians = to_voxels.jacobian(geometry.sample_points(warped))
        factors = source_factors(jacobians)
        side = self._block_side(jacobians / np.array(factors[::-1])[:, None])
        to_binned = to_mm.then(geometry.voxels_to_mm(source.grid, factors).inverse())
        save_transform(f"{self.folder}/to_source.npz", to_binned)
        storage.write_model(
            f"{self.folder}/sampling.json", Sampling(factors=factors, block_side=side)
        )
        if self.keep_url:
            mask = load_keep_mask(self.keep_url)
            tiles = geometry.tiles_near(mask, self.fixed, warped, self.margin_um)
            save_keep_mask(f"{self.folder}/tiles.npz", tiles)
        return super().begin()

    def _block_side(self, jacobians: Float64) -> int:
        """Choose the largest block whose window usually fits. Otherwise tiles load their own."""
        size = voxel_bytes(np.dtype(self.volume.dtype), self.interpolation)
        for side in (512, 256):
            spans = side * np.abs(jacobians).sum(axis=-1) + 2 * HALO[self.interpolation] + 4
            voxels = np.minimum(spans, np.add(self.volume.size, 24)).prod(axis=-1)
            if np.percentile(voxels, 90) * size <= self.window_bytes:
                return side
        return 128

    def source(self) -> BlockSource:
        sampling = storage.read_model(f"{self.folder}/sampling.json", Sampling)
        volume, factors = open_volume(self.volume.url), sampling.factors

        def fill(out: Voxels, box: Box, bounds: NDArray[np.int64]) -> None:
            volume.read_into(out, box, factors, volume.parts_covering(bounds, factors))

        resampler = VolumeResampler(
            load_transform(f"{self.folder}/to_source.npz"),
            tuple(np.divide(volume.grid.shape, factors)),
            volume.dtype,
            self.interpolation,
            fill,
            self.window_bytes,
        )
        wanted = load_keep_mask(f"{self.folder}/tiles.npz") if self.keep_url else None
        return _WarpedSource(resampler, wanted, sampling.block_side)

    def finish(self) -> Summary:
        factors = storage.read_model(f"{self.folder}/sampling.json", Sampling).factors
        result = {"interpolation": self.interpolation, "source_binning": list(factors[::-1])}
        if self.keep_url:
            kept = load_keep_mask(f"{self.folder}/tiles.npz")
            result["skipped_share"] = round(1 - kept.mean(), 4)
        return Summary(result={self.path: result})


@dataclass(frozen=True)
class _WarpedSource:
    resampler: VolumeResampler
    wanted: NDArray[np.bool_] | None
    block_side: int

    def blocks(self, boxes: Sequence[Box]) -> Iterator[ChunkReader]:
        # One window is sampled while the other is read. Fresh memory would have to be zeroed.
        windows = [np.empty(self.resampler.window_bytes, np.uint8) for _ in range(2)]
        return read_ahead(self._load, zip(boxes, itertools.cycle(windows)))

    def _load(self, work: tuple[Box, Voxels]) -> ChunkReader:
        box, memory = work
        wanted = None if self.wanted is None else self.wanted[binned_box(box, (TILE,) * 3).slices]
        if wanted is not None and not wanted.any():
            return lambda _: None
        block = OutputBlock(self.resampler, box, wanted, memory)
        return lambda chunk: None if (tile := block.tile(chunk)) is None else tile[None]


def _require_overlap(to_voxels: Transform, warped: VoxelGrid, source: VoxelGrid) -> None:
    reached = to_voxels(np.concatenate([geometry.sample_points(warped), geometry.corners(warped)]))
    if (reached.max(axis=0) < -0.5).any() or (reached.min(axis=0) > source.size).any():
        raise InputError(
            "The transform maps the fixed grid wholly outside the volume, so the result would be "
            "empty. Check transform.unit_um and the volume's voxel size."
        )
