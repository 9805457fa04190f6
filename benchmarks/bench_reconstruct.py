"""Gridding beside a plain ducc0 NUFFT and tomopy, and one real task at the paper's size."""

import importlib.util
import os
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise

import ducc0
import numpy as np

from benchmarks.harness import Row, cpu_seconds, measured
from teravox.simd import fft, lanes
from teravox.stage import WORKER_BYTES, Draft
from teravox.tomography import reconstruct
from teravox.tomography.files import projections as store
from teravox.tomography.reconstruction import filtering
from teravox.tomography.reconstruction.cone import Fdk, Orbit
from teravox.tomography.reconstruction.gridding import FieldOfView, Gridder
from teravox.tomography.settings import ReconstructionSettings, RingsSettings
from teravox.tomography.stages.reconstruct.stage import plan_reconstruction

TRUE_SIZE, QUICK_SIZE = (14_982, 4495), (3746, 1124)
GREATEST_ERROR = 2e-3


def run(full: bool) -> Iterable[Row]:
    columns, views = TRUE_SIZE if full else QUICK_SIZE
    angles = np.linspace(0, np.pi, views, endpoint=False)
    sinogram = specimen(columns, angles)
    reconstruct(sinogram[None, :40, :64], angles[:40])  # Compiles.
    if full:
        yield true_task(sinogram, angles)
    yield from one_slice(sinogram, angles, goal=3 if full else 2)
    yield cone_layer(2048 if full else 1024)


def specimen(columns: int, angles: np.ndarray) -> np.ndarray:
    """Noisy chords through a disc with smaller ones in it."""
    random, offsets = np.random.default_rng(0), np.arange(columns) / columns - 0.5
    discs = [(0, 0, 0.45), *random.uniform((-0.25, -0.25, 0.002), (0.25, 0.25, 0.05), (12, 3))]
    sinogram = 0.002 * random.standard_normal((len(angles), columns), np.float32)
    for line, angle in zip(sinogram, angles, strict=True):
        for x, y, radius in discs:
            apart = offsets - x * np.cos(angle) - y * np.sin(angle)
            line += np.sqrt(np.maximum(radius**2 - apart**2, 0))
    return sinogram


def one_slice(sinogram: np.ndarray, angles: np.ndarray, goal: float) -> Iterable[Row]:
    field, work = (
        FieldOfView.whole(sinogram.shape[1]),
        f"Slice of {sinogram.shape[1]} × {len(angles)}",
    )
    image = np.empty((field.columns,) * 2, np.float32)
    ours = cpu_seconds(partial(Gridder(field, angles).into, sinogram, image), repeats=4)
    error = relative_error(image, sinogram, angles)
    if error > GREATEST_ERROR:
        raise AssertionError(f"{work}: the relative error is {error:.1e}")
    del image
    two = np.stack([sinogram, sinogram[::-1]])
    nufft = plain_nufft(field.columns, angles, ducc0.fft.good_size(field.columns * 3 // 2), 1e-3)
    peer = cpu_seconds(lambda nufft=nufft: nufft(two[0] + 1j * two[1]), repeats=2) / 2
    del nufft
    yield Row(
        work,
        ours,
        peer_name="ducc0 NUFFT",
        peer=peer,
        goal=goal,
        error=error,
        limit_name="the bare FFTs",
        limit=bare_ffts(field, len(angles)),
        note="planning not counted on either side",
    )
    if importlib.util.find_spec("tomopy"):
        import tomopy

        options = {"algorithm": "gridrec", "filter_name": "ramlak", "ncore": 1}
        peer = cpu_seconds(lambda: tomopy.recon(two, angles, sinogram_order=True, **options)) / 2
        yield Row(work, ours, peer_name="tomopy gridrec", peer=peer, note="tomopy unpadded")


def plain_nufft(
    columns: int, angles: np.ndarray, length: int, epsilon: float
) -> Callable[[np.ndarray], np.ndarray]:
    """From two sinograms, as the parts of a complex one, to their slices, for an even width."""
    frequencies = np.fft.fftfreq(length)
    distance = np.abs(frequencies * length).round()
    taps = np.where(distance, -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2, 0.25)
    ramp = np.fft.fft(taps).real * np.pi / len(angles) / length
    gains = np.empty((len(angles), length), np.complex64)
    places = np.empty((len(angles), length, 2))
    for gain, place, cos, sin in zip(gains, places, np.cos(angles), np.sin(angles), strict=True):
        gain[:] = ramp * np.exp(1j * np.pi * frequencies * (columns - 1 + cos + sin))
        place[:] = 2 * np.pi * np.outer(frequencies, (sin, cos))
    plan = ducc0.nufft.plan(
        nu2u=True,
        coord=places.reshape(-1, 2).astype(np.float32),
        grid_shape=(columns, columns),
        epsilon=epsilon,
        nthreads=1,
    )
    padded, slices = np.empty_like(gains), np.empty((columns, columns), np.complex64)

    def transform(lines: np.ndarray) -> np.ndarray:
        padded[:, :columns], padded[:, columns:] = lines, 0
        ducc0.fft.c2c(padded, axes=(1,), out=padded, nthreads=1)
        points = np.multiply(padded, gains, out=padded).ravel()
        return plan.nu2u(points=points, forward=False, out=slices)

    return transform


def relative_error(image: np.ndarray, sinogram: np.ndarray, angles: np.ndarray) -> float:
    """At 4,000 pixels, against the same padded views summed in double precision."""
    field = FieldOfView.whole(sinogram.shape[1])
    y, x = np.random.default_rng(0).integers(field.columns, size=(2, 4000))
    ramp, padded = filtering.ramp(field.length, "ramp"), np.empty((1, field.length), "f4")
    exact, middle = np.zeros(len(x)), (field.columns - 1) / 2
    for line, angle in zip(sinogram, angles, strict=True):
        filtering.pad_lines(line[None], field.left, np.ones(field.length, "f4"), padded)
        spectrum = np.fft.fft(np.fft.irfft(np.fft.rfft(padded[0].astype(float)) * ramp))
        column = field.left + middle + (x - middle) * np.cos(angle) + (y - middle) * np.sin(angle)
        exact += ducc0.nufft.u2nu(
            grid=np.fft.fftshift(spectrum),
            coord=2 * np.pi * column[:, None] / field.length,
            forward=False,
            epsilon=1e-7,
        ).real * (np.pi / len(angles) / field.length)
    return float(np.linalg.norm(image[y, x] - exact) / np.linalg.norm(exact))


def bare_ffts(field: FieldOfView, views: int) -> float:
    """Our own transforms of the views, the grid's half plane and the rows, with no data moved."""
    seconds = 0.0
    for length, count in (
        (field.length, views / 2),
        (field.grid, (field.grid + field.columns) / 2),
    ):
        line, plan = lanes.aligned(length * lanes.COMPLEX), fft.plan_fft(length)
        line[:] = 0
        once = cpu_seconds(lambda line=line, plan=plan: fft.transform(line, plan), 50)
        seconds += once * count / lanes.LANES
    return seconds


def cone_layer(columns: int, views: int = 64) -> Row:
    """Sixteen slices a quarter of the width above the middle plane, in a fan of 14°."""
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    orbit = Orbit(columns, (columns - 1) / 2, -columns / 4, 4.0 * columns, angles)
    summed = Fdk(orbit, (range(16), range(columns), range(columns)), "ramp")
    lines = np.ones((len(summed.rows), views, columns), np.float32)
    seconds = cpu_seconds(lambda: summed.add(lines, summed.rows.start, 0), repeats=2)
    each = seconds / (16 * columns**2 * views) * 1e9
    return Row(f"FDK, {columns} wide", each, "ns a voxel and view", note="filtering included")


def true_task(sinogram: np.ndarray, angles: np.ndarray, rows: int = 16) -> Row:
    """A slab of the paper's job as a 16 GB worker does it, from the store to the work volume."""
    (views, columns), edges = sinogram.shape, np.linspace(0, len(angles), 41).astype(int).tolist()
    with tempfile.TemporaryDirectory(prefix="teravox-bench-") as folder:
        common = {"columns": columns, "pixel_size_um": 0.65}
        description = store.Projections(
            angles_rad=tuple(angles),
            centre_px=(columns - 1) / 2,
            row_edges=(0, rows),
            angle_edges=edges,
            **common,
        )
        store.write_description(folder, description)
        for number, (first, last) in enumerate(pairwise(edges)):
            with store.writing_block(folder, description, 0, number) as write:
                for line in sinogram[first:last]:
                    write(np.tile(line, (rows, 1)))
        whole = store.PlannedProjections(
            folder=folder, rows=14_700, angles=views, angle_blocks=len(edges) - 1, **common
        )
        draft, settings = Draft(folder, 16 * 10**9), ReconstructionSettings(range=(-0.2, 0.4))
        plan_reconstruction(draft, whole, RingsSettings(), settings)
        [stage] = draft.stages
        if stage.thickness != rows or stage.begin() != 1:
            raise AssertionError(f"The plan has slabs of {stage.thickness} slices, not {rows}")
        # A virtual machine pays dearly for the first use of its memory, and a worker does so once.
        first_seconds = cpu_seconds(lambda: stage.run(0))
        system_seconds = -os.times().system
        with measured() as usage:
            stage.run(0)
        system_seconds += os.times().system
    planned = stage.estimate()
    planned_bytes = planned.memory_bytes + WORKER_BYTES
    if usage.peak_bytes > planned_bytes:
        raise AssertionError(f"The task held {usage.peak_bytes} bytes, of {planned_bytes} planned")
    return Row(
        f"Reconstruct task of {rows} slices",
        usage.cpu_seconds,
        note=f"{system_seconds:.0f} s in the system; a worker's first took {first_seconds:.0f} s; "
        f"planned {planned.cpu_seconds / planned.tasks:.0f} s; peak "
        f"{usage.peak_bytes / 1e9:.1f} GB of {planned_bytes / 1e9:.1f} planned; "
        f"all project to {usage.cpu_seconds * planned.tasks / 3600:.1f} core-hours",
    )
