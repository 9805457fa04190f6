"""Plan and run the scan pipeline on files, and look at what it made."""

from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np

from teravox.boxes import Box
from teravox.scans.settings import ScanSettings
from teravox.stage import Draft
from teravox.tomography.files import projections as store
from teravox.tomography.planning import plan_projections, plan_scan
from teravox.tomography.settings import (
    FlatsSettings,
    PhaseSettings,
    ReconstructionSettings,
    RingsSettings,
)
from teravox.volumes.files import open_volume
from tests.support.jobs import run_stages

NO_RINGS = {"method": "none"}


@dataclass
class Outcome:
    stages: list
    summaries: list
    volume_url: str | None

    def stage(self, name):
        return next(stage for stage in self.stages if stage.kind == f"tomography.{name}")

    def result(self, table):
        return {k: v for each in self.summaries for k, v in each.result.get(table, {}).items()}

    @property
    def warnings(self):
        return " ".join(warning for summary in self.summaries for warning in summary.warnings)

    @property
    def centre_px(self):
        return self.result("geometry")["centre_px"]

    @cached_property
    def stored(self):
        return store.read_description(self.stage("stitch").folder)

    @cached_property
    def sinograms(self):
        return store.read_rows(self.stage("stitch").folder, self.stored, range(self.stored.rows))

    @cached_property
    def volume(self):
        """In 1/mm."""
        volume, (low, high) = open_volume(self.volume_url), self.result("volume")["range"]
        return low + volume.read(Box((0, 0, 0), volume.grid.shape)) * ((high - low) / 65535)


def plan(output, files, planner=plan_scan, memory_bytes=2 * 10**9, **tables):
    draft = Draft(str(output), memory_bytes)
    located = {"files": [str(files)]} if files else {}
    planned = planner(
        draft,
        ScanSettings(**located, **tables.pop("scan", {})),
        FlatsSettings(**tables.pop("flats", {})),
        RingsSettings(**tables.pop("rings", {})),
        PhaseSettings(**tables.pop("phase", {})),
        ReconstructionSettings(**tables.pop("reconstruction", {})),
    )
    assert not tables
    return draft.stages, planned


def reconstructed(output, files, **tables):
    stages, volume = plan(output, files, **tables)
    return Outcome(stages, run_stages(stages), volume.url)


def stitched(output, files, **tables):
    stages, _ = plan(output, files, plan_projections, **tables)
    return Outcome(stages, run_stages(stages), None)


def write_dxchange(path, frames, angles, flats=None, darks=None):
    """With no unit on the angles."""
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = frames, np.asarray(angles, float)
        if flats is not None:
            file["exchange/data_white"] = flats
        if darks is not None:
            file["exchange/data_dark"] = darks
    return path


def error_and_scale(volume, truth, rows=slice(None)):
    """Inside the field of view: the RMS error over the truth's deviation, and the best factor."""
    across = np.arange(truth.shape[-1]) - (truth.shape[-1] - 1) / 2
    inside = np.hypot(across, across[:, None]) < across[-1] - 2
    ours, true = volume[rows][:, inside], truth[rows][:, inside]
    return np.sqrt(np.mean((ours - true) ** 2)) / true.std(), (ours * true).sum() / (true**2).sum()
