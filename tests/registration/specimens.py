"""Samples made from a template through a known map, with scipy alone, and scores for results."""

from dataclasses import dataclass

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

MRI_REGIONS = {
    1: ("HIP", "SUB", "ProS"),
    3: ("CP", "ACB", "FS"),
    7: ("TH",),
    8: ("CB", "arb"),
    11: ("HY",),
    16: ("MOB", "AOB", "onl"),
}
CONTRASTS = {
    "same": lambda grey: 0.25 + 0.75 * grey,
    "inverted": lambda grey: 1.0 - 0.6 * np.sqrt(grey),
    "folded": lambda grey: 0.55 + 0.25 * np.cos(5 * grey),
    "darker": lambda grey: -0.25 - 0.5 * grey,
    "straddling": lambda grey: 1.2 * (grey - 0.3),
}
"""From the template's grey, 0 to 1, to the sample's, where the liquid is 0."""


def grid_mm(shape, voxel_mm):
    return np.stack(np.indices(shape, float)[::-1], -1) * voxel_mm


def look_up(volume, voxel_mm, points_mm, order=1):
    indices = np.moveaxis(points_mm / voxel_mm, -1, 0)[::-1]
    return ndimage.map_coordinates(volume, indices, order=order, mode="grid-constant")


@dataclass
class Specimen:
    data: np.ndarray
    voxel_mm: float
    points_mm: np.ndarray
    """Places in the sample's brain."""
    atlas_points_mm: np.ndarray
    """Where they truly lie in the atlas."""

    def error_mm(self, transform):
        return np.linalg.norm(transform(self.atlas_points_mm) - self.points_mm, axis=1).mean()


def waves(seed, amplitude_mm, wavelength_mm):
    """A smooth displacement: two plane waves for each component."""
    rng = np.random.default_rng(seed)
    directions = Rotation.random(6, rng).apply([1, 0, 0]) * 2 * np.pi / wavelength_mm
    phases = rng.uniform(0, 2 * np.pi, 6)

    def displacement(points):
        both = np.sin(points @ directions.T + phases)
        return amplitude_mm * (both[..., :3] + both[..., 3:]) / np.sqrt(2)

    return displacement


def specimen(
    template, brain, voxel_mm, seed, *, contrast="inverted", volume_share=0.5, bend=None,
    turn=None, cut_share=0.13, tube=True,
):  # fmt: skip
    """The template bent, tumbled and shrunk, with the front of its x cut off, in a noisy tube."""
    rng = np.random.default_rng(seed)
    inside = np.argwhere(brain)[:, ::-1] * voxel_mm
    centre, size_mm = inside.mean(axis=0), np.cbrt(len(inside)) * voxel_mm
    bend = bend or waves(seed, 0.03 * size_mm, 1.1 * size_mm)
    turn = Rotation.random(None, rng).as_matrix() if turn is None else turn
    scale = np.cbrt(volume_share)
    cut_mm = inside[:, 0].min() + cut_share * np.ptp(inside[:, 0])
    arms = (inside[inside[:, 0] >= cut_mm] - centre) @ turn.T * scale
    # The brain touches the wall.
    radius_mm, wall_mm = np.hypot(*arms.T[:2]).max() + 0.02 * size_mm, 0.08 * size_mm
    half_mm = np.array([radius_mm + 1.6 * wall_mm] * 2 + [np.abs(arms[:, 2]).max() + wall_mm])
    own_mm = 0.9 * voxel_mm
    points = grid_mm(np.ceil(2 * half_mm[::-1] / own_mm).astype(int), own_mm)
    unbent = (points - half_mm) @ turn / scale + centre
    source = unbent + bend(unbent)
    grey = np.clip(template / np.quantile(template[brain], 0.999), 0, 1)
    share = look_up(brain * 1.0, voxel_mm, source) * (source[..., 0] >= cut_mm)
    data = share * CONTRASTS[contrast](look_up(grey, voxel_mm, source))
    if tube:
        beyond_mm = np.hypot(*np.moveaxis(points - half_mm, -1, 0)[:2]) - radius_mm
        around = np.select([beyond_mm > wall_mm, beyond_mm > 0], [-1.2, 0.8])
        data += (1 - share) * ndimage.gaussian_filter(around, 0.5)
    data = 20_000 + 10_000 * (data + rng.normal(0, 0.02, data.shape))
    chosen = rng.permutation(np.flatnonzero(share > 0.99))[:5000]
    return Specimen(
        data.astype(np.uint16), own_mm, points.reshape(-1, 3)[chosen], source.reshape(-1, 3)[chosen]
    )


def tumbled(volume, labels, seed):
    """A volume of cubic voxels and its labels, turned at random about the middle of the labels."""
    turn = Rotation.random(None, np.random.default_rng(seed)).as_matrix()
    inside = np.argwhere(labels)
    centre = inside.mean(axis=0)
    half = np.ceil(np.abs((inside - centre) @ turn).max(axis=0)) + 6
    shape, offset = tuple((2 * half + 1).astype(int)), centre - turn @ half
    return tuple(
        ndimage.affine_transform(array, turn, offset, shape, order=order)
        for array, order in ((volume, 1), (labels, 0))
    )


def tumbled_mri(real_data, subject):
    folder = real_data / "atlas/mri_fvb_invivo"
    files = (folder / kind / f"FVB_NCrl_in_vivo_{subject}.nii.gz" for kind in ("template", "label"))
    return tumbled(*(np.asarray(nibabel.load(file).dataobj).T for file in files), 70 + subject)


def region_dice(annotation, ontology, mri_labels):
    """Dice of six regions, between an annotation and the MRI's labels on the same grid."""
    scores = []
    for label, acronyms in MRI_REGIONS.items():
        ids = [id for acronym in acronyms for id in ontology.descendants(ontology.find(acronym).id)]
        ours, theirs = np.isin(annotation, ids), np.isin(mri_labels, (label, label + 20))
        scores.append(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()))
    return np.array(scores)
