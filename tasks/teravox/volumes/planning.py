"""Planning the import of a finished volume."""

import math
from collections.abc import Iterator

import numpy as np

from teravox.errors import InputError
from teravox.stage import Draft
from teravox.volumes.files import VolumeFile, inspect_volume
from teravox.volumes.planned import PhysicalPlacement, PlannedVolume, Shape, Xyz
from teravox.volumes.settings import VolumeSettings
from teravox.volumes.stages import ImportVolume

_THICKNESS = 16
_MAX_VOXELS = 10**15
_PIECE_VOXELS = (2**23, 2**29)
"""A smaller piece is not worth a task, and larger ones would leave too few tasks."""


def plan_volume(draft: Draft, volume: VolumeSettings) -> PlannedVolume:
    file = inspect_volume(volume.source)
    if math.prod(file.shape) > _MAX_VOXELS:
        raise InputError(
            f"{volume.source}: it claims {' × '.join(f'{side:,}' for side in file.shape[::-1])} "
            "voxels, and the limit is 1.0 PB. Correct its header, or crop it."
        )
    voxel_size_um = volume.voxel_size_um or file.voxel_size_um
    if voxel_size_um is None:
        raise InputError(
            f"{volume.source}: it does not say how large a voxel is. Set volume.voxel_size_um = "
            "[x, y, z]."
        )
    warnings = []
    if volume.voxel_size_um is None and file.unit_is_guessed:
        warnings.append(
            f"The volume's header names no unit, and its voxels were taken to be "
            f"{' × '.join(f'{size:g}' for size in voxel_size_um)} µm. If they are not, set "
            "volume.voxel_size_um."
        )
    if file.absent_chunks:
        warnings.append(
            f"The volume lacks {file.absent_chunks:,} of its chunk files. Its format leaves out "
            "those that are all background, so they were taken for that. If they are not, copy it "
            "again."
        )
    for piece in _candidate_pieces(file):
        stage = ImportVolume(
            output=draft.output,
            file=file,
            voxel_size_um=voxel_size_um,
            piece=piece,
            warnings=warnings,
        )
        if stage.estimate().memory_bytes <= draft.task_bytes:
            break
    return PlannedVolume(
        url=draft.add(stage, f"Reading {volume.source}").folder,
        shape=file.shape,
        dtype=file.dtype,
        voxel_size_um=voxel_size_um,
        orientation=volume.orientation,
        header_orientation=file.orientation,
        placement=_placement(file, voxel_size_um),
    )


def _candidate_pieces(file: VolumeFile) -> Iterator[Shape]:
    """Yield the shapes that one task could copy, from the most efficient to the smallest."""
    chunk = [_next_power_of_two(side) for side in file.chunk or (1, 1, 1)]
    piece = [max(_THICKNESS, chunk[0]), *map(_next_power_of_two, file.shape[1:])]

    def voxels() -> int:
        return math.prod(map(min, piece, file.shape))

    while voxels() < _PIECE_VOXELS[0] and piece[0] < file.shape[0]:
        piece[0] *= 2
    # Where a part of a slice can be read for a part of the cost, slabs stay thick.
    if file.chunk:
        splits = [(1, 2, max(*chunk[1:], 128))]
    else:
        splits = [(1, 1, 128)] if file.kind == "raw" else []
    for first, last, min_side in splits:
        while piece[axis := max(range(first, last + 1), key=piece.__getitem__)] > min_side:
            if voxels() <= _PIECE_VOXELS[1]:
                yield tuple(piece)
            piece[axis] //= 2
    while piece[0]:
        yield tuple(piece)
        piece[0] //= 2


def _next_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _placement(file: VolumeFile, voxel_size_um: Xyz) -> PhysicalPlacement:
    """Scale the header's origin as its voxel size was overridden, since both share a unit."""
    scale = voxel_size_um[0] / (file.voxel_size_um or voxel_size_um)[0]
    origin_mm = np.multiply(file.placement.origin_mm, scale).tolist()
    return PhysicalPlacement(origin_mm=origin_mm, axes=file.placement.axes)
