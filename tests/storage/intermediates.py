"""The same values in each format that is read by range, as two objects.

Run as a script, it writes them all into a folder, with whichever release is on the path.
"""

import sys

import numpy as np

from teravox.boxes import Box, Grid
from teravox.darkfield.files import vectors
from teravox.storage.arrays import create_array, open_array
from teravox.tomography.files import planes, projections
from teravox.volumes import VoxelGrid
from teravox.volumes.files import create_volume, open_volume

VALUES = np.random.default_rng(0).integers(1, 2**15, (8, 256, 6), np.uint16)
HALVES = Grid(VALUES.shape, (4, 256, 6))


def half(number, dtype="float32"):
    return VALUES[HALVES[number].slices].astype(dtype)


class Volume:
    objects = ("binned_1_1_1/c/0/0/0", "binned_1_1_1/c/1/0/0")

    def begin(self, folder):
        grid = VoxelGrid(shape=VALUES.shape, voxel_size_um=(1, 1, 1))
        create_volume(folder, grid, "uint16", HALVES.block)

    def write(self, folder, number):
        open_volume(folder).write(HALVES[number], half(number, "uint16"))

    def read(self, folder):
        volume = open_volume(folder)  # chunk by chunk, where the others read whole shards
        return np.hstack([volume.read(box) for box in Grid(VALUES.shape, (8, 128, 6))])


class Vectors:
    objects = ("u/c/0/0/0", "u/c/1/0/0")

    def begin(self, folder):
        if hasattr(vectors, "create_arrays"):
            vectors.create_arrays(folder, {"u": None}, HALVES)
        else:  # the first release
            create_array(f"{folder}/u", VALUES.shape, "float32", HALVES.block, (1, 256, 6))

    def write(self, folder, number):
        open_array(f"{folder}/u").write(HALVES[number], half(number))

    def read(self, folder):
        return vectors.read_block(folder, "u", Box.of(VALUES.shape))


class Projections:
    objects = ("blocks/0-0", "blocks/1-0")

    def begin(self, folder):
        description = projections.Projections(
            columns=6,
            angles_rad=tuple(np.arange(256) / 100),
            centre_px=1,
            pixel_size_um=1,
            row_edges=(0, 4, 8),
            angle_edges=(0, 256),
        )
        projections.write_description(folder, description)

    def write(self, folder, number):
        description = projections.read_description(folder)
        with projections.writing_block(folder, description, number, 0) as write:
            for angle in range(256):
                write(half(number)[:, angle])

    def read(self, folder):
        return projections.read_rows(folder, projections.read_description(folder), range(8))


class Planes:
    objects = ("0.planes", "1.planes")

    def begin(self, folder):
        pass

    def write(self, folder, number):
        planes.write_planes(f"{folder}/{number}.planes", list(half(number).swapaxes(0, 1)), 3)

    def read(self, folder):
        both = [planes.read_planes(f"{folder}/{name}", range(3, 7)) for name in self.objects]
        return np.hstack(both).swapaxes(0, 1)


class Compressed:
    objects = ("c/0/0/0", "c/1/0/0")

    def begin(self, folder):
        create_array(folder, VALUES.shape, "uint16", HALVES.block, (2, 128, 6), compress=True)

    def write(self, folder, number):
        open_array(folder).write(HALVES[number], half(number, "uint16"))

    def read(self, folder):
        return open_array(folder).read()


FORMATS = {
    kind.__name__.lower(): kind() for kind in (Volume, Vectors, Projections, Planes, Compressed)
}

if __name__ == "__main__":
    for name, stored in FORMATS.items():
        stored.begin(f"{sys.argv[1]}/{name}")
        for number in (0, 1):
            stored.write(f"{sys.argv[1]}/{name}", number)
