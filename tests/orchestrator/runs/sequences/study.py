"""A user's tiny job, the edits that they make to it, and the result that each version must give."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import tensorstore
import tifffile

from tests.registration.jobs import write_affine, write_job, write_nrrd
from tests.slides.support import save_ramps
from tests.support.jobs import run_job

MEMORY = "1GB"
SHAPE = (2, 4, 260)
"""Two shards and four levels."""
SCAN = "out/raw/brain.nrrd"
SLIDES = {"a": "a.png", "b": "out/public/originals/b.png", "c": "out/work/raw/c.png"}
_CHOICES = {
    "volumes": (["volume", "registered"], ["volume"], ["registered"]),
    "formats": ([], ["tiff"], ["ome-zarr"], ["tiff", "ome-zarr"]),
    "shift": (1, 2),
    "slides": ("", "a", "ab", "bc", "abc"),
    "quality": (80, 60),
    "base_url": ("https://one.example", "https://two.example"),
}


def digest(path):
    try:
        with open(path, "rb") as file:
            return hashlib.sha256(file.read()).hexdigest()
    except FileNotFoundError:
        return None


def files_under(folder):
    return sorted(f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names)


class Study:
    def __init__(self, folder, die):
        self.folder, self._die = folder, die
        self.job, self.output = folder / "job.toml", folder / "out"
        self.own = {}
        """The digest of each of the user's files."""
        self.results = {}
        """The files that each version of the job gives when nothing disturbs it."""
        self._history, self.saves = [], 0
        for shift in _CHOICES["shift"]:
            moved = (np.eye(3), (shift / 100, 0, 0))
            self.keep(write_affine(folder / f"shift{shift}.txt", SHAPE[::-1], 0.01, *moved))
        for name in (SCAN, *SLIDES.values()):
            self.save(name)
        self._use({name: die.choice(values) for name, values in _CHOICES.items()})

    def keep(self, path):
        self.own[str(path)] = digest(path)

    def save(self, name):
        """Give an input other contents."""
        path, self.saves = self.folder / name, self.saves + 1
        path.parent.mkdir(parents=True, exist_ok=True)
        if name == SCAN:
            self._voxels = np.random.default_rng(self.saves).integers(1, 60000, SHAPE, "u2")
            write_nrrd(path, self._voxels, 10)
        else:
            save_ramps(path, self._die.choice([40, 260]), 8 + self.saves)
        os.utime(path, (self.saves, self.saves))
        self.keep(path)

    def edit(self):
        name = self._die.choice([*_CHOICES])
        others = [one for one in _CHOICES[name] if one != self.settings[name]]
        return self._use(self.settings | {name: self._die.choice(others)})

    def go_back(self):
        return self._use(self._die.choice(self._history))

    def _use(self, settings):
        self.settings = settings
        self._history.append(settings)
        self._write_job("out")
        return settings

    def _write_job(self, output):
        now = self.settings
        slides = {"files": [SLIDES[name] for name in now["slides"]], "quality": now["quality"]}
        job = write_job(
            self.folder,
            output=output,
            volume={"source": SCAN},
            transform={"elastix": f"shift{now['shift']}.txt"},
            publish={name: now[name] for name in ("volumes", "formats", "base_url")},
            **({"slides": slides} if now["slides"] else {}),
        )
        self.keep(job)

    def expected(self):
        """Run the job as it is now into a new folder, unless that has been done."""
        inputs = (SCAN, *(SLIDES[name] for name in self.settings["slides"]))
        version = json.dumps([self.settings, [self.own[f"{self.folder}/{one}"] for one in inputs]])
        if version not in self.results:
            self._write_job("undisturbed")
            run_job(self.job, MEMORY)
            self._write_job("out")
            folder = self.folder / "undisturbed"
            self._compare_with_input(folder / "public")
            files = (*files_under(folder / "public"), f"{folder}/result.json")
            self.results[version] = {os.path.relpath(one, folder): digest(one) for one in files}
            shutil.rmtree(folder)
        return self.results[version]

    def _compare_with_input(self, public):
        shift = self.settings["shift"]
        moved = np.pad(self._voxels[..., shift:], [(0, 0), (0, 0), (0, shift)])
        for name in self.settings["volumes"]:
            truth = self._voxels if name == "volume" else moved
            assert np.array_equal(_read("neuroglancer_precomputed", public / name).T[0], truth)
            if "ome-zarr" in self.settings["formats"]:
                assert np.array_equal(_read("zarr3", public / f"{name}.ome.zarr/0"), truth)
            if "tiff" in self.settings["formats"]:
                slices = map(tifffile.imread, files_under(public / f"{name}_tiff"))
                assert np.array_equal(np.reshape([*slices], SHAPE), truth)


def _read(driver, folder: Path):
    spec = {"driver": driver, "kvstore": f"file://{folder}/"}
    return tensorstore.open(spec).result().read().result()
