"""The input of `teravox demo --kind sections`: a simulated brain, scanned and then cut."""

from pathlib import Path

import nrrd
import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from scipy.spatial.transform import Rotation

from teravox.arrays import Float32, Float64
from teravox.formats.text import csv_text
from teravox.simulation import anatomy, regions
from teravox.simulation.atlas import write_atlas

_VOXEL_UM = 7.0
_PIXEL_UM = 1.25
_IMAGE_PX = (960, 704)
_NUMBERS = range(2, 47, 4)
_THICKNESS_UM = 24.0
_TILT_DEG = (0.0, 4.0, -6.0)
_NISSL_ABSORBANCE = (1.15, 1.55, 0.55)

_JOB = """\
output = "out"

[volume]                    # the X-ray volume …
source = "brain.nrrd"
voxel_size_um = [7, 7, 7]

[transform]                 # … which lies on the atlas already. Drop this table to register it
elastix = "identity.txt"

[publish]
volumes = ["registered"]

[atlas]
template = "atlas/template.nrrd"
annotation = "atlas/annotation.nrrd"
ontology = "atlas/ontology.json"
orientation = "PIR"

[slides]
files = ["sections/*.jpg"]
pixel_size_um = 1.25

[sections]                  # no series is given, so the images are anchored automatically
images = ["sections/*.jpg"]
plane = "coronal"
points = ["cells.csv"]
"""


def write_demo(folder: Path) -> None:
    random, labels = np.random.default_rng(9), anatomy.labels(_VOXEL_UM)
    write_atlas(folder / "atlas", _VOXEL_UM)
    attenuation = ndimage.gaussian_filter(regions.contrast(labels, "attenuation"), 0.6)
    scanned = 8000 + 40000 * attenuation / attenuation.max() + random.normal(0, 500, labels.shape)
    nrrd.write(
        str(folder / "brain.nrrd"), scanned.astype(np.uint16), compression_level=1, index_order="C"
    )
    (folder / "identity.txt").write_text(identity_transform(labels.shape[::-1], _VOXEL_UM))
    (folder / "sections").mkdir(exist_ok=True)
    densities = regions.contrast(labels, "cells"), (labels > 0).astype(np.float32)
    cells: list[tuple[object, ...]] = [("section", "x", "y")]
    for number in _NUMBERS:
        voxels = _plane_um(number, random) / _VOXEL_UM - 0.5
        density, tissue = (ndimage.map_coordinates(one, voxels, order=1) for one in densities)
        somata = random.random(density.shape) < 0.05 * density
        _stained(somata, tissue).save(folder / f"sections/brain_s{number:03}.jpg", quality=90)
        cells += [(number, x, y) for y, x in random.permutation(np.argwhere(somata))[:150].tolist()]
    (folder / "cells.csv").write_text(csv_text(cells))
    (folder / "job.toml").write_text(_JOB, "utf-8")


def _plane_um(number: int, random: np.random.Generator) -> Float64:
    """Locate each pixel (right, down, back) for a tilted knife and a section mounted askew."""
    width, height = _IMAGE_PX
    middle = np.reshape([height / 2, width / 2], (2, 1, 1))
    down, right = (np.indices((height, width)) - middle) * _PIXEL_UM
    flat = np.stack([np.zeros_like(down), down, right], axis=-1)
    askew = Rotation.from_rotvec([random.uniform(-5, 5), 0, 0], degrees=True)
    turn = Rotation.from_rotvec(_TILT_DEG, degrees=True) * askew
    centre = np.array(anatomy.EXTENT_UM) / 2 + [0, *random.uniform(-25, 25, 2)]
    centre[0] = 130 + number * _THICKNESS_UM
    return np.asarray(np.moveaxis((centre + flat @ turn.as_matrix().T)[..., ::-1], -1, 0))


def _stained(somata: NDArray[np.bool_], tissue: Float32) -> Image.Image:
    dye = 0.13 * tissue + 7 * ndimage.gaussian_filter(somata.astype(np.float32), 1.3)
    light = 246 * np.exp(-dye[..., None] * np.array(_NISSL_ABSORBANCE))
    return Image.fromarray(light.astype(np.uint8))


def identity_transform(size: tuple[int, ...], voxel_size_um: float) -> str:
    """Write the parameters of an elastix identity transform on the atlas's grid."""
    parameters = {
        "Transform": '"TranslationTransform"',
        "NumberOfParameters": "3",
        "TransformParameters": "0 0 0",
        "InitialTransformParametersFileName": '"NoInitialTransform"',
        "FixedImageDimension": "3",
        "MovingImageDimension": "3",
        "Size": " ".join(map(str, size)),
        "Index": "0 0 0",
        "Spacing": " ".join([f"{voxel_size_um / 1000:g}"] * 3),
        "Origin": "0 0 0",
        "Direction": "1 0 0 0 1 0 0 0 1",
    }
    return "".join(f"({key} {value})\n" for key, value in parameters.items())
