"""The stage that copies a user's volume into `work/`, piece by piece."""

import math
from collections.abc import Iterator

import numpy as np

from teravox import figures, rates, storage
from teravox.boxes import Box, Grid
from teravox.checks import Check
from teravox.stage import Estimate, Stage
from teravox.summary import Summary
from teravox.volumes import VoxelGrid, checks
from teravox.volumes.files import (
    VolumeFile,
    create_volume,
    finalise_volume,
    open_volume,
    read_boxes,
)
from teravox.volumes.layout import WorkLayout
from teravox.volumes.planned import Shape, Xyz
from teravox.volumes.pyramid import split_box

_COLUMN = (4, 128)
"""The rows and columns of every slice that are checked at full resolution."""


class ImportVolume(Stage):
    """Copy a volume. A compressed stream cannot seek, so it is a single task."""

    kind = "volumes.import"
    title_format = "read volume"
    has_checks = True

    file: VolumeFile
    voxel_size_um: Xyz
    piece: Shape

    @property
    def _grid(self) -> VoxelGrid:
        return VoxelGrid(shape=self.file.shape, voxel_size_um=self.voxel_size_um)

    @property
    def _pieces(self) -> Grid:
        return Grid(self.file.shape, self.piece)

    def estimate(self) -> Estimate:
        file, pieces = self.file, self._pieces
        layout = WorkLayout(grid=self._grid, dtype=file.dtype, piece=self.piece)
        stored, converted = np.dtype(file.stored_dtype), np.dtype(file.dtype)
        read_bytes, piece_voxels = self._grid.voxels * stored.itemsize, pieces[0].size
        memory_bytes = piece_voxels * (stored.itemsize + converted.itemsize * (stored != converted))
        if file.chunk:  # the chunks that it touches, packed and unpacked
            memory_bytes += 2 * math.prod(map(max, pieces[0].shape, file.chunk)) * stored.itemsize
        elif file.kind == "tiff":
            memory_bytes += 2 * math.prod(file.shape[1:]) * stored.itemsize
        elif file.kind == "text":
            memory_bytes += 100 * self._grid.voxels
        seconds = rates.IMPORT_BYTE + rates.DECODE_BYTE.get(file.kind, rates.DECODE_BYTE["gzip"])
        return Estimate(
            tasks=1 if file.is_sequential else len(pieces),
            memory_bytes=memory_bytes + layout.writing_bytes() + 2**25,
            cpu_seconds=read_bytes * seconds,
            read_bytes=read_bytes,
            written_bytes=self._grid.voxels * converted.itemsize * 8 // 7,
            reads=self._grid.voxels // math.prod(file.chunk or pieces[0].shape[1:]),
            writes=len(pieces) * len(layout.levels()),
        )

    def begin(self) -> int:
        create_volume(self.folder, self._grid, self.file.dtype, self.piece)
        return self.estimate().tasks

    def run(self, index: int) -> None:
        volume = open_volume(self.folder)
        boxes = list(self._pieces) if self.file.is_sequential else [self._pieces[index]]
        pieces = read_boxes(self.file, boxes)
        for box in boxes:
            volume.write(box, next(pieces))

    def finish(self) -> Summary:
        file, value_range = self.file, None
        if np.dtype(file.dtype).kind != "f":
            value_range = (file.intercept, file.intercept + 65535 * file.slope)
        description = finalise_volume(self.folder, value_range)
        return Summary(result={"volume": description.result()}, checks=tuple(self._checks()))

    def _checks(self) -> Iterator[Check]:
        volume, (depth, height, width) = open_volume(self.folder), self.file.shape
        around = Box.of((depth, *_COLUMN), (0, height // 2, max(0, (width - _COLUMN[1]) // 2)))
        slabs = split_box(around & Box.of(self.file.shape), (256, height, width))
        column = np.concatenate([volume.read(slab) for slab in slabs])
        overview = volume.read(None, volume.layout.overview_factors())
        middle, cut = overview[len(overview) // 2], column[:, 0]
        for check, image, caption in (
            (checks.contrast(overview, column), middle, "The middle slice"),
            (checks.blank_slices(column), cut.T, "A cut through the middle, with z to the right"),
        ):
            if check.failed:
                name = f"{check.name.replace(' ', '_')}.png"
                storage.write(
                    f"{self.folder}/{name}", figures.png(figures.enlarged(figures.grey(image)))
                )
                check = check.showing(name, caption)
            yield check
