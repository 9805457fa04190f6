"""Line integrals through a volume of several channels, in any pose, and their exact transpose.

Channels are mixed first, by one matrix product for a plane and many views, so each view projects
a single volume. Both directions work on any slab of z, and slabs add up to the whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from teravox.arrays import Float32, Float64
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.partition import BATCH
from teravox.darkfield.poses import Poses
from teravox.darkfield.shear_warp import shear, warp
from teravox.darkfield.weighting import Weighting
from teravox.parallel import in_threads

_MARGIN = 4
"""Base pixels around a slab's projection, for the support of the cubic."""
_STRIP_VOXELS = 3000
"""Of a plane at a time, so that a batch's mixtures and base images stay in a core's cache."""
_ORDERS = ((0, 1, 2), (1, 0, 2), (2, 0, 1))
"""z, y and x as (plane, row, column), for a beam that runs most nearly along each."""


@dataclass(frozen=True)
class _Batch:
    """Terms whose beams run along the same axis, laid out for one slab."""

    terms: NDArray[np.intp]
    mixtures: Float32 | None
    maps: Float64
    """For `shear`, by plane and term."""
    rays: Float64
    """For `warp`, by term."""
    base_shape: tuple[int, ...]

    def maps_from(self, row: int) -> Float64:
        return np.subtract(self.maps, [0, row, 0], dtype=np.float64)


@dataclass(frozen=True)
class Projector:
    """Volumes are (channel, z, y, x), images (view, row, column), and lengths are in voxels."""

    geometry: ProjectionGeometry
    poses: Poses
    weighting: Weighting

    def forward(self, slab: Float32, first_z: int = 0) -> Float32:
        images = np.zeros((len(self.poses), *self.geometry.detector), np.float32)
        for transposed, planes, batches in self._passes(slab, first_z):
            planes[...] = transposed
            for terms, parts in in_threads(partial(self._project, planes), batches):
                for view, part in zip(self.weighting.views[terms], parts, strict=True):
                    images[view] += part
        return images

    def add_adjoint(self, images: Float32, slab: Float32, first_z: int = 0) -> None:
        """Add the transpose of `forward`, applied to the images, to the slab."""
        for transposed, planes, batches in self._passes(slab, first_z):
            planes[...] = 0
            for batch in batches:
                self._backproject(images, batch, planes)
            transposed += planes

    def _passes(
        self, slab: Float32, first_z: int
    ) -> Iterator[tuple[Float32, Float32, Iterator[_Batch]]]:
        """Yield for each principal axis the transposed slab, a buffer for it, and the batches."""
        buffer = np.empty(slab.size, np.float32)
        nearest = np.abs(self.poses.beam[self.weighting.views, ::-1]).argmax(axis=1)
        for plane, row, column in _ORDERS:
            if len(terms := np.flatnonzero(nearest == plane)):
                transposed = slab.transpose(1 + plane, 0, 1 + row, 1 + column)
                make_batch = partial(self._batch, [plane, row, column], first_z, slab.shape[1])
                groups = np.array_split(terms, -(-len(terms) // BATCH))
                yield transposed, buffer.reshape(transposed.shape), map(make_batch, groups)

    def _project(self, planes: Float32, batch: _Batch) -> tuple[NDArray[np.intp], Float32]:
        bases = np.zeros(batch.base_shape, np.float32)
        for rows in _strips(planes):
            _shear_strip(planes[:, :, rows], batch.mixtures, batch.maps_from(rows.start), bases)
        images = np.zeros((len(bases), *self.geometry.detector), np.float32)
        for term, base, rays, image in zip(batch.terms, bases, batch.rays, images, strict=True):
            warp(base, rays, image, False)
            image *= self.weighting.gain(term, self.geometry.detector)
        return batch.terms, images

    def _backproject(self, images: Float32, batch: _Batch, planes: Float32) -> None:
        bases = np.zeros(batch.base_shape, np.float32)
        for term, base, rays in zip(batch.terms, bases, batch.rays, strict=True):
            gain = self.weighting.gain(term, self.geometry.detector)
            warp(base, rays, images[self.weighting.views[term]] * gain, True)

        def add_to(rows: slice) -> None:
            _unshear_strip(bases, batch.maps_from(rows.start), batch.mixtures, planes[:, :, rows])

        list(in_threads(add_to, _strips(planes)))

    def _batch(self, axes: list[int], first_z: int, depth: int, terms: NDArray[np.intp]) -> _Batch:
        whole = np.array(self.geometry.shape)
        size = np.array([depth, *whole[1:]])[axes]
        corner = (np.array([first_z, 0, 0]) - (whole - 1) / 2)[axes]
        vectors = self.poses.vectors[self.weighting.views[terms], :3, ::-1][..., axes]
        beam = vectors[:, 0]
        # The ray through p in the middle plane meets the plane at a height at p·scale + shift.
        distance = (corner[0] + np.arange(size[0]))[:, None, None] / beam[:, :1]
        scale, shift = 1 + distance * self.geometry.divergence, distance * beam[:, 1:] - corner[1:]
        origin = np.floor(((-1 - shift) / scale).min(axis=0)) - _MARGIN
        end = np.ceil(((size[1:] - shift) / scale).max(axis=0)) + _MARGIN
        mixtures = self.weighting.mixtures
        return _Batch(
            terms=terms,
            mixtures=None if mixtures is None else mixtures[terms].astype(np.float32),
            maps=np.concatenate([scale, origin * scale + shift], axis=-1).copy(order="C"),
            rays=self._rays(vectors, origin),
            base_shape=(len(terms), *(end - origin).max(axis=0).astype(int)),
        )

    def _rays(self, vectors: Float64, origin: Float64) -> Float64:
        """Stack the rays' directions on the homography from each detector to its base image."""
        beam, column_axis, row_axis = vectors.transpose(1, 0, 2)
        centre_row, centre_column = self.geometry.centre_px
        first_pixel = -centre_row * row_axis - centre_column * column_axis
        point = np.stack([row_axis, column_axis, first_pixel], axis=-1)
        direction = self.geometry.divergence * point
        direction[..., 2] += beam
        place = point[:, 1:] * beam[:, :1, None] - point[:, :1] * beam[:, 1:, None]
        place -= origin[..., None] * direction[:, :1]
        return np.concatenate([direction, place], axis=1).copy(order="C")


def _strips(planes: Float32) -> list[slice]:
    rows, columns = planes.shape[2:]
    height = math.ceil(rows / math.ceil(rows * columns / _STRIP_VOXELS))
    return [slice(first, first + height) for first in range(0, rows, height)]


def _shear_strip(planes: Float32, mixtures: Float32 | None, maps: Float64, bases: Float32) -> None:
    mixed = np.empty((len(bases), *planes.shape[2:]), np.float32)
    for plane, plane_maps in zip(planes, maps, strict=True):
        if mixtures is not None:
            np.matmul(mixtures, _flat(plane), out=_flat(mixed))
        shear(plane if mixtures is None else mixed, plane_maps, bases, False)


def _unshear_strip(
    bases: Float32, maps: Float64, mixtures: Float32 | None, planes: Float32
) -> None:
    mixed = np.empty((len(bases), *planes.shape[2:]), np.float32)
    for plane, plane_maps in zip(planes, maps, strict=True):
        if mixtures is None:
            shear(plane, plane_maps, bases, True)
        else:
            mixed.fill(0)
            shear(mixed, plane_maps, bases, True)
            plane += (mixtures.T @ _flat(mixed)).reshape(plane.shape)


def _flat(planes: Float32) -> Float32:
    return planes.reshape(len(planes), -1)
