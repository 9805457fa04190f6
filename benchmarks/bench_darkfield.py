"""The dark-field projector beside mumott's, and a job of the paper's size."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

from benchmarks.harness import Row, cpu_seconds, measured
from teravox.darkfield.geometry import ProjectionGeometry
from teravox.darkfield.planning import plan_darkfield
from teravox.darkfield.poses import NAMES, Poses, plan_poses
from teravox.darkfield.projector import Projector
from teravox.darkfield.settings import DarkfieldSettings
from teravox.darkfield.sphere import design_axes
from teravox.darkfield.weighting import scattering_weighting
from teravox.stage import Draft

PAPER_VIEWS, PAPER_WIDTH = 1404, 200
PAPER_ITERATION_SECONDS = 18 * 60 / 20


def run(full: bool) -> Iterable[Row]:
    poses = Poses(plan_poses(design_axes(13, 94), 45, 42).vectors[:PAPER_VIEWS])
    yield _beside_mumott(Poses(poses.vectors[::14][:100]), 64)
    if full:
        yield from _paper_job(poses)
        yield _paper_cone(Poses(poses.vectors[::9]))


def _projector(poses: Poses, width: int, distance: float | None = None) -> Projector:
    geometry = ProjectionGeometry(
        shape=(width, width, width),
        detector=(width, width),
        centre_px=((width - 1) / 2, (width - 1) / 2),
        voxel_size_um=508,
        source_distance_voxels=distance,
    )
    return Projector(geometry, poses, scattering_weighting(poses, geometry))


def _blobs(width: int) -> np.ndarray:
    """Each of 15 channels holds a Gaussian of its own."""
    places = np.linspace(-1, 1, width, dtype=np.float32)
    centres = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 15, 1)).astype(np.float32)
    return np.einsum("cz,cy,cx->czyx", *np.exp(-(((places - centres) / 0.3) ** 2)))


def _there_and_back(projector: Projector, volume: np.ndarray) -> None:
    projector.add_adjoint(projector.forward(volume), np.zeros_like(volume))


def _beside_mumott(poses: Poses, width: int) -> Row:
    with mock.patch("numba.set_num_threads"):  # or its import asks for every core
        from mumott.core.john_transform import john_transform, john_transform_adjoint

    projector, volume = _projector(poses, width), _blobs(width)
    weights = projector.weighting.mixtures.astype(np.float32)
    field = np.ascontiguousarray(volume.T)
    channels = np.zeros((len(poses), width, width, 15), np.float32)
    beam, column_axis, row_axis, _ = poses.vectors.transpose(1, 0, 2).copy()
    setup = (field, channels, beam, row_axis, column_axis, *np.zeros((2, len(poses))), "float32")
    forward, adjoint = john_transform(*setup), john_transform_adjoint(*setup)  # compiled here
    images = np.empty(channels.shape[:3], np.float32)

    def peer() -> None:
        forward(field, channels)
        images[...] = np.einsum("vrck,vk->vrc", channels, weights)
        adjoint(np.zeros_like(field), images[..., None] * weights[:, None, None])

    peer_seconds = cpu_seconds(peer)
    return Row(
        f"Dark field, forward and adjoint, {width}³ × 15, {len(poses)} views",
        cpu_seconds(lambda: _there_and_back(projector, volume), repeats=3),
        peer_name="mumott",
        peer=peer_seconds,
        error=float(np.linalg.norm(projector.forward(volume) - images) / np.linalg.norm(images)),
        goal=10,
    )


def _write_noise(path: Path, poses: Poses) -> None:
    """Noise puts peaks into every voxel, which is the most that tracking can have to hold."""
    random, shape = np.random.default_rng(0), (8, PAPER_WIDTH, PAPER_WIDTH)
    curve = (2000 + 500 * np.cos(np.arange(8) * np.pi / 4)).astype(np.uint16)[:, None, None]
    with h5py.File(path, "w") as file:
        file.update(zip(NAMES, poses.vectors.transpose(1, 0, 2), strict=True))
        file["reference"] = np.broadcast_to(curve, shape)
        steps = file.create_dataset("steps", (len(poses), *shape), np.uint16)
        for view in range(len(poses)):
            steps[view] = curve + random.integers(0, 256, shape, np.uint16)


def _paper_job(poses: Poses) -> Iterable[Row]:
    """Every stage, with its reading and writing, but only two iterations."""
    seconds, peak_bytes = {}, 0
    with tempfile.TemporaryDirectory() as folder:
        _write_noise(Path(folder, "scan.h5"), poses)
        draft = Draft(f"{folder}/out", 16 * 10**9)
        settings = DarkfieldSettings(file=f"{folder}/scan.h5", pixel_size_um=508, iterations=2)
        plan_darkfield(draft, settings)
        for stage in draft.stages:
            with measured() as usage:
                for index in range(stage.begin()):
                    stage.run(index)
                stage.finish()
            seconds[stage.title] = usage.cpu_seconds
            peak_bytes = max(peak_bytes, usage.peak_bytes)
    work = f"Dark field, {PAPER_WIDTH}³ × 15, {len(poses):,} views"
    yield Row(
        f"{work}: one iteration",
        seconds["backproject 2"] + seconds["project 2"],
        peer_name="the paper, on two GPUs",
        peer=PAPER_ITERATION_SECONDS,
        note="with the absorption volume; the paper's figure is quoted, not run",
    )
    for title in ("fit steps", "find fibres", "track and publish"):
        yield Row(f"{work}: {title}", seconds[title])
    yield Row(f"{work}: peak memory", peak_bytes / 1e9, "GB", "a worker", 16, goal=1)


def _paper_cone(poses: Poses) -> Row:
    projector, volume = _projector(poses, PAPER_WIDTH, distance=2500), _blobs(PAPER_WIDTH)
    return Row(
        f"Dark field, {PAPER_WIDTH}³ × 15, {PAPER_VIEWS:,} views: forward and adjoint in a cone",
        cpu_seconds(lambda: _there_and_back(projector, volume)) * PAPER_VIEWS / len(poses),
        note=f"±2.3°; scaled up from {len(poses)} views",
    )
