"""Registration of a made sample whose true map is known: time, memory and error.

The atlas is the simulated one, enlarged to a mouse's size. Quick mode registers it at 100 µm.
Full mode adds 25 µm and, where the measured data is present, the figures on real brains.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from scipy.stats import spearmanr

from benchmarks.harness import Row, Usage, cpu_seconds, measured
from teravox.atlas.files.ontologies import read_ontology_file
from teravox.publishing.files import open_precomputed
from teravox.registration.stages.fit import Fit
from teravox.simulation import anatomy, regions
from teravox.warping.files import load_transform
from tests.registration import jobs, specimens
from tests.support.jobs import run_job, run_stages

_DATA = Path(os.environ.get("TERAVOX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
_ENLARGED = 10


def run(full: bool) -> Iterator[Row]:
    loading = cpu_seconds(_load_elastix)
    yield Row("Load elastix", loading, note="once in each task that fits")
    yield from _simulated(100, loading)
    if full:
        yield from _simulated(25, loading)
        if _DATA.is_dir():
            yield from _real()


def _load_elastix() -> None:
    import itk

    itk.ElastixRegistrationMethod  # noqa: B018 (itk loads a module when a name is first used)


def _simulated(voxel_um: int, loading_seconds: float) -> Iterator[Row]:
    def drawn(size_um: int) -> tuple[np.ndarray, np.ndarray]:
        labels = anatomy.labels(size_um / _ENLARGED)
        return ndimage.gaussian_filter(regions.contrast(labels, "template"), 0.6), labels

    template, labels = drawn(100)
    case = specimens.specimen(template, labels > 0, 0.1, seed=1)
    # A finer atlas shares the outer corner, so its first voxel's centre lies further out.
    case.atlas_points_mm += (100 - voxel_um) / 2000
    finer = 100 // voxel_um
    if finer > 1:
        template, labels = drawn(voxel_um)
        case.points_mm += case.voxel_mm * (1 - 1 / finer) / 2
        case.data = ndimage.zoom(case.data, finer, order=1, grid_mode=True, mode="nearest")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = jobs.write_nrrd(folder / "brain.nrrd", case.data, 1000 * case.voxel_mm / finer)
        atlas = {
            "template": jobs.write_nrrd(folder / "t.nrrd", template.astype("u2"), voxel_um),
            "annotation": jobs.write_nrrd(folder / "a.nrrd", labels.astype("u4"), voxel_um),
        }
        del template, labels, case.data
        tables = {
            "registration": {"voxel_size_um": voxel_um},
            "publish": {"volumes": ["registered"]},
        }
        job = jobs.write_job(folder, volume={"source": source}, atlas=atlas, **tables)
        fit, usage = _registered(job)
        error_mm = case.error_mm(load_transform(fit.transform_url))
    note = f"pose and fit; mean error {error_mm:.3f} mm"
    seconds = usage.cpu_seconds + loading_seconds
    if finer == 1:
        yield Row("Register at 100 µm", seconds, peer_name="budget", peer=180, goal=1, note=note)
    else:
        yield Row(f"Register at {voxel_um} µm", seconds, note=note)
    planned = f"planned {fit.estimate().memory_bytes / 1e9:.1f} GB and the worker's own"
    peak_gb = usage.peak_bytes / 1e9
    yield Row(f"Memory at {voxel_um} µm", peak_gb, "GB", "worker", 16, goal=1, note=planned)


def _registered(job: Path) -> tuple[Fit, Usage]:
    plan = jobs.plan(job, 16 * 10**9)
    stages = [plan.stage(number) for number in range(len(plan.stages))]
    at, fit = next((n, stage) for n, stage in enumerate(stages) if isinstance(stage, Fit))
    run_stages(stages[: at - 1])
    with measured() as usage:
        run_stages(stages[at - 1 : at + 1])
    return fit, usage


def _real() -> Iterator[Row]:
    files = jobs.allen_files(_DATA)
    template, annotation = (jobs.read_nrrd(files[role]) for role in ("template", "annotation"))
    brain = annotation > 0

    def register(folder: Path, **volume: object) -> Path:
        job = jobs.write_job(folder, volume=volume, atlas=files, transform={"voxel_size_um": 100})
        run_job(job)
        return job

    with tempfile.TemporaryDirectory() as name:
        folder, source = Path(name), Path(name, "brain.nrrd")
        public = f"{folder}/out/public"
        case = specimens.specimen(template, brain, 0.1, seed=2026, contrast="folded")
        job = register(folder, source=jobs.write_nrrd(source, case.data, 1000 * case.voxel_mm))
        error_mm = case.error_mm(jobs.transform_of(job))
        yield Row("Allen's template in a tube", error_mm, "mm", "budget", 0.05, goal=1)
        for subject in (1, 2):
            volume, labels = specimens.tumbled_mri(_DATA, subject)
            register(folder, source=jobs.write_nrrd(source, volume, 150))
            carried = open_precomputed(f"{public}/sample_annotation").read()
            dice = specimens.region_dice(
                carried, read_ontology_file(str(files["ontology"])), labels
            )
            note = f"Dice {dice.mean():.3f}: {dice.round(2)}"
            yield Row(
                f"MRI brain {subject}",
                1 - dice.mean(),
                "1 − Dice",
                "budget",
                0.21,
                goal=1,
                note=note,
            )
        brainreg = _DATA / "atlas/brainreg_stp_brain"
        register(folder, source=brainreg / "brain", voxel_size_um=[40, 40, 50])
        ours = open_precomputed(f"{public}/registered").read()
        peer = tifffile.imread(brainreg / "brainreg_output/downsampled_standard.tiff").T
        misses = [1 - spearmanr(image[brain], template[brain])[0] for image in (ours, peer)]
        yield Row("brainreg's brain", misses[0], "1 − ρ", "brainreg", misses[1], goal=1)
