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


ROWS = range(8)
BLOBS = np.array(
    # x, y, z, width, peak
    [
        (0, 0, 4, 13, 0.012),
        (14, -6, 3, 2.5, 0.03),
        (-9, 12, 6, 2, 0.04),
        (-4, -17, 1, 3, 0.02),
        (3, 5, 9, 1.8, 0.04),
        (-20, -3, 5, 2, 0.03),
    ]
)


def blob_lines(angles_deg, columns, centre_px, rows=ROWS):
    """Line integrals (angle, row, column) of Gaussian blobs, by their closed form."""
    angles = np.radians(np.asarray(angles_deg, float))[:, None, None]
    v, u = np.array(rows)[:, None], np.arange(columns) - centre_px
    return sum(
        peak
        * width
        * np.sqrt(2 * np.pi)
        * np.exp(
            -((u - x * np.cos(angles) - y * np.sin(angles)) ** 2 + (v - z) ** 2) / 2 / width**2
        )
        for x, y, z, width, peak in BLOBS
    )


def blob_volume(width, rows=8):
    """In 1/mm, for pixels of 1 µm."""
    v, down, across = (
        np.indices((rows, width, width)) - np.c_[[0, *[(width - 1) / 2] * 2]][..., None, None]
    )
    return 1000 * sum(
        peak * np.exp(-((across - x) ** 2 + (down - y) ** 2 + (v - z) ** 2) / 2 / size**2)
        for x, y, z, size, peak in BLOBS
    )


def blob_counts(angles_deg, columns=96, centre_px=46.3):
    """Frames, flats and darks of a detector whose pixels differ."""
    beam = np.random.default_rng(0).uniform(30_000, 40_000, (8, columns)).astype(np.float32)
    frames = beam * np.exp(-blob_lines(angles_deg, columns, centre_px)).astype(np.float32) + 100
    return frames, np.stack([beam + 100] * 4), np.full((4, 8, columns), 100, np.float32)


def blob_error(outcome):
    """The largest error of the stored projections, over their peak."""
    stored = outcome.stored
    true = blob_lines(np.degrees(stored.angles_rad), stored.columns, stored.centre_px)
    return np.abs(outcome.sinograms - true.swapaxes(0, 1)).max() / true.max()
