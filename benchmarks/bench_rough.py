"""How 200 seeded scans with random faults end: right, doubtful, refused or silently wrong."""

import argparse
import sys
import tempfile
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import Row, cpu_now
from benchmarks.rough_scans import CURABLE, OTHERS, RoughScan, draw
from benchmarks.rough_score import Score, score_slices
from teravox.arrays import Float32
from teravox.boxes import Box
from teravox.errors import InputError
from teravox.reporting.report import merged
from teravox.stage import Draft
from teravox.summary import Summary
from teravox.tomography.planning import plan_scan
from teravox.volumes.files import open_volume
from teravox_orchestrator.jobs.job import load_job

SEEDS = range(200)
ENDINGS = ("right", "right but doubted", "doubtful", "refused", "crashed", "silently wrong")


@dataclass(frozen=True)
class Trial:
    scan: RoughScan
    ending: str
    """One of `ENDINGS`."""
    score: Score | None = None
    cause: str = ""
    """The failed checks, or the error."""

    @property
    def is_right(self) -> bool:
        return self.ending.startswith("right")

    def __str__(self) -> str:
        score = f"{self.score.contrast:5.2f} {self.score.mean:6.3f}" if self.score else ""
        cause = f" [{self.cause}]" * bool(self.cause)
        return f"{self.scan.faults.seed:3} {self.ending:17} {score:12}  {self.scan}{cause}"


def reconstruct(job_file: Path, output: Path) -> tuple[Float32, Summary]:
    """Run a scan's stages in this process. Return the volume in 1/mm, and all that they found."""
    job, draft = load_job(job_file), Draft(str(output), 2 * 10**9)
    assert job.scan
    planned = plan_scan(draft, job.scan, job.flats, job.rings, job.phase, job.reconstruction)
    summaries = []
    for stage in draft.stages:
        for index in range(stage.begin()):
            stage.run(index)
        summaries.append(stage.finish())
    summary, volume = merged(summaries), open_volume(planned.url)
    low, high = summary.result["volume"]["range"]
    greys = volume.read(Box.of(volume.grid.shape))
    return np.asarray(low + greys * ((high - low) / 65535), np.float32), summary


def try_scan(scan: RoughScan, folder: Path) -> Trial:
    """Simulate a scan into an empty folder, reconstruct it, and compare verdict and truth."""
    job_file = scan.write(folder)
    try:
        per_mm, summary = reconstruct(job_file, folder.absolute() / "stages")
    except InputError as error:
        return Trial(scan, "refused", cause=str(error).replace(f"{folder.absolute()}/", ""))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Trial(scan, "crashed", cause=f"{error!r} at {place.filename}:{place.lineno}")
    score = score_slices(per_mm, scan.tissue, scan.scored_slices)
    failed = [check for check in summary.checks if check.failed]
    cause = ", ".join(f"{one.name} {one.value} > {one.limit}" for one in failed)
    if score.is_right:
        return Trial(scan, "right but doubted" if failed else "right", score, cause)
    return Trial(scan, "doubtful" if failed else "silently wrong", score, cause)


def trials_of(scans: Iterable[RoughScan], keep: Path | None = None) -> Iterator[Trial]:
    for scan in scans:
        with tempfile.TemporaryDirectory() as scratch:
            folder = keep / str(scan.faults.seed) if keep else Path(scratch)
            folder.mkdir(parents=True, exist_ok=not keep)
            trial = try_scan(scan, folder)
        print(trial, file=sys.stderr, flush=True)
        yield trial


def rows_of(trials: list[Trial]) -> Iterator[Row]:
    def seeds(some: Iterable[Trial]) -> str:
        return " ".join(str(one.scan.faults.seed) for one in some)

    for ending in ENDINGS:
        some = [one for one in trials if one.ending == ending]
        note = "" if ending in ("right", "doubtful") else seeds(some)
        yield Row(f"Rough scans: {ending}", len(some), f"of {len(trials)}", note=note)
    if curable := [one for one in trials if one.scan.is_curable]:
        wrong = [one for one in curable if not one.is_right]
        share = 100 * (1 - len(wrong) / len(curable))
        note = f"The aim is 90 or more. Not right: {seeds(wrong) or 'none'}"
        yield Row("Right, with curable faults", share, f"% of {len(curable)}", note=note)
    if clean := [one for one in trials if not one.scan.kinds]:
        doubted = [one for one in clean if one.cause]
        note = f"The aim is 2 or less. Doubted: {seeds(doubted) or 'none'}"
        yield Row(
            "Clean scans doubted", 100 * len(doubted) / len(clean), f"% of {len(clean)}", note=note
        )
    for kind in (*CURABLE, *OTHERS):
        if some := [one for one in trials if kind in one.scan.kinds]:
            silent = seeds(one for one in some if one.ending == "silently wrong")
            right, note = sum(one.is_right for one in some), silent and f"Silently wrong: {silent}"
            yield Row(f"Right, with {kind}", right, f"of {len(some)}", note=note)


def run(full: bool, scans: Iterable[RoughScan] = (), keep: Path | None = None) -> Iterator[Row]:
    start = cpu_now()
    yield from rows_of(list(trials_of(scans or map(draw, SEEDS), keep)))
    yield Row("Simulating, reconstructing and scoring them", cpu_now() - start)


def main() -> None:
    from benchmarks.__main__ import markdown

    parser = argparse.ArgumentParser(prog="python -m benchmarks.bench_rough", description=__doc__)
    parser.add_argument("seeds", nargs="+", help="numbers, or ranges such as 20-39")
    parser.add_argument("--keep", type=Path, help="leave each scan and its job in KEEP/<seed>")
    parser.add_argument(
        "--faults",
        nargs="*",
        choices=(*CURABLE, *OTHERS),
        help="in place of those drawn; with none, the scans are clean",
    )
    arguments = parser.parse_args()
    ranges = [[int(end) for end in word.split("-")] for word in arguments.seeds]
    kinds = None if arguments.faults is None else tuple(arguments.faults)
    scans = [draw(seed, kinds) for ends in ranges for seed in range(ends[0], ends[-1] + 1)]
    print(markdown(list(run(False, scans, arguments.keep))))


if __name__ == "__main__":
    main()
