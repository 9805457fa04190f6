"""Virtual sections with known anchorings. It shares no code with what anchors them."""

import nrrd
import numpy as np
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

from teravox.figures import grey
from teravox.sections.atlas import Atlas
from teravox.sections.series import SectionSeries, SerialSection
from teravox.sections.targets import known_target

EDGES = {
    "coronal": ([1, 0, 0], [0, 0, -1]),
    "sagittal": ([0, -1, 0], [0, 0, -1]),
    "horizontal": ([1, 0, 0], [0, -1, 0]),
}
MOUSE = known_target("ABA_Mouse_CCFv3_2017_25um")


def from_allen_order(volume):
    """From (back, down, right) to (up, front, right)."""
    return np.ascontiguousarray(volume[::-1, ::-1].transpose(1, 0, 2))


def allen_atlas(real_data):
    template, ids = (
        from_allen_order(nrrd.read(str(real_data / f"atlas/allen_ccfv3/{name}_100.nrrd"))[0])
        for name in ("average_template", "annotation")
    )
    labels = np.unique(ids, return_inverse=True)[1].astype(np.uint16)
    return Atlas(
        MOUSE, (), labels, {"template": grey(template, (0, np.percentile(template, 99.9)))}
    )


def real_brain(real_data):
    """A two-photon brain, which brainreg has brought into the atlas's space."""
    path = real_data / "atlas/brainreg_stp_brain/brainreg_output/downsampled_standard.tiff"
    return from_allen_order(tifffile.imread(path)).astype(np.float32)


def points_of(anchoring, width, height):
    o, u, v = np.reshape(anchoring, (3, 3))
    y, x = np.indices((height, width))[..., None] + 0.5
    return o + u * x / width + v * y / height


def cut_series(volume, size, plane, depths, seed):
    """Images and anchorings by number, at these shares of the cutting axis.

    The series is tilted by up to 10° each way; each section is turned by up to 8°, stretched by
    up to 5% and shifted by up to 3%.
    """
    random, size, edges = np.random.default_rng(seed), np.array(size), np.array(EDGES[plane])
    axis, lengths = 1 - np.abs(edges).sum(axis=0), np.abs(edges) @ size
    tilt = Rotation.from_rotvec(random.uniform(-10, 10, 2) @ edges, degrees=True)
    images, truth = {}, {}
    for number, depth in depths.items():
        turn = Rotation.from_rotvec(axis * random.uniform(-8, 8), degrees=True)
        u, v = (tilt * turn).apply(edges) * (lengths * random.uniform(1.05, 1.15, 2))[:, None]
        centre = size * (0.5 + axis * (depth - 0.5)) + random.uniform(-0.03, 0.03, 2) @ [u, v]
        truth[number] = (*(centre - (u + v) / 2), *u, *v)
        points = points_of(truth[number], *(lengths * 320 // lengths.max()))
        voxels = points[..., ::-1] * volume.shape / size[::-1] - 0.5
        images[number] = ndimage.map_coordinates(volume, np.moveaxis(voxels, -1, 0), order=1)
    return images, truth


def unanchored(images):
    return SectionSeries(
        sections=tuple(
            SerialSection(
                filename=f"v_s{n:03}.png", number=n, width=image.shape[1], height=image.shape[0]
            )
            for n, image in sorted(images.items())
        )
    )


def errors_mm(series, truth, atlas):
    """For each section, the mean distance between where its pixels of brain lie and are put."""
    errors = []
    for section in series.sections:
        true = points_of(truth[section.number], 48, 36)
        offsets = (points_of(section.anchoring, 48, 36) - true) * atlas.target.voxel_size_um
        brain = atlas.regions_at(true) > 0
        errors.append(np.linalg.norm(offsets, axis=-1)[brain | ~brain.any()].mean() / 1000)
    return np.array(errors)
