"""Deterministic tracts along the refined peaks, by dipy's EuDX (Garyfallidis 2012)."""

from collections.abc import Iterable

import numpy as np
from dipy.core.sphere import Sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import eudx_tracking

from teravox.arrays import Float32
from teravox.darkfield.peaks import PEAKS
from teravox.darkfield.settings import TractsSettings

STEP_VOXELS = 0.5


def track(
    slices: Iterable[Float32], shape: tuple[int, int, int], typical: float, settings: TractsSettings
) -> list[Float32]:
    """Trace tracts (point, xyz), in voxels, through slices of peaks (y, x, peak, xyz)."""
    floor = settings.threshold * typical
    field = _peak_field(slices, shape, floor)
    strongest = np.ascontiguousarray(field.peak_values[..., 0])
    # Seeds keep clear of the threshold, where half of a voxel would be a dead end.
    seeds = np.flatnonzero(strongest > 1.5)
    if not len(seeds):
        return []
    if len(seeds) > settings.seeds:
        seeds = np.sort(np.random.default_rng(0).choice(seeds, settings.seeds, replace=False))
    voxels = np.unravel_index(seeds, shape)
    tracts = eudx_tracking(
        np.stack(voxels, axis=1).astype(np.float64),
        ThresholdStoppingCriterion(strongest, 1.0),
        np.eye(4),
        seed_directions=field.sphere.vertices[field.peak_indices[voxels][:, 0]],
        pam=field,
        sphere=field.sphere,
        min_len=max(settings.min_length_voxels, 2 * STEP_VOXELS),
        max_len=4 * max(shape),  # ends a tract that runs in a circle
        step_size=STEP_VOXELS,
        max_angle=settings.max_angle_deg,
        nbr_threads=1,
        random_seed=1,
    )
    # Readers refuse a point outside the volume, where the last step may end.
    inside = -0.499, np.array(shape) - 0.501
    return [
        np.clip(tract, *inside)[:, ::-1].astype(np.float32)
        for tract in tracts
        if (len(tract) - 1) * STEP_VOXELS >= max(settings.min_length_voxels, STEP_VOXELS)
    ]


def _peak_field(
    slices: Iterable[Float32], shape: tuple[int, int, int], floor: float
) -> PeaksAndMetrics:
    """Convert peaks to dipy's form, along z, y, x and in units of `floor`.

    dipy wants each as a vertex of a sphere. Every peak gets its own, so none is rounded.
    """
    field = PeaksAndMetrics()
    field.peak_values = np.zeros((*shape, PEAKS))
    field.peak_indices = np.full((*shape, PEAKS), -1, np.int32)
    vertices, count = [np.array([[1.0, 0, 0]])], 1
    for z, peaks in enumerate(slices):
        strengths = np.linalg.norm(peaks.astype(np.float64), axis=-1)
        kept = strengths > floor / 2
        vertices.append(peaks[kept][:, ::-1] / strengths[kept][:, None])
        field.peak_values[z][kept] = strengths[kept] / floor
        field.peak_indices[z][kept] = count + np.arange(len(vertices[-1]))
        count += len(vertices[-1])
    field.sphere = Sphere(xyz=np.concatenate(vertices))
    return field
