"""How far a run is, read from its receipts."""

import itertools
import time
from collections.abc import Callable
from typing import Literal

from teravox import storage
from teravox.checks import Check, Verdict, merged_checks, verdict
from teravox.frozen import Frozen
from teravox_orchestrator.jobs.plan import PlannedStage
from teravox_orchestrator.runs.receipts import Receipts
from teravox_orchestrator.runs.state import FinalState, RunProgress, RunState
from teravox_orchestrator.runs.verdicts import checks_of_result, checks_of_stage, read_result


class StageStatus(Frozen):
    name: str
    state: Literal["waiting", "running", "done"]
    tasks: int
    """The plan's estimate until the stage begins."""
    done: int
    seconds_left: float | None = None


class Status(Frozen):
    """How far a run is, as `teravox status --json` prints it. Times are in seconds."""

    state: Literal["running", "done", "failed", "cancelled"]
    output: str
    queue: str | None
    cause: str
    refused: bool
    stages: tuple[StageStatus, ...]
    seconds: float
    seconds_left: float | None
    links: dict[str, str]
    warnings: tuple[str, ...]
    verdict: Verdict | None = None
    """`doubtful` from the first failed check on, and `passed` only once all have been made."""
    checks: tuple[Check, ...] = ()
    """Of the stages that are done. Each `picture` is a whole path or URL."""
    stopped: bool = False
    """The job is strict, and failed for a check."""

    @property
    def exit_status(self) -> int:
        if self.stopped:
            return 3
        return 2 if self.refused else int(self.state in ("failed", "cancelled"))


Progress = Callable[[Status], object]


class Follower:
    """Reads the status again and again, without listing what it has already seen done."""

    def __init__(self, output: str) -> None:
        self._state = RunState(output)
        self._token = ""

    def follow(self, pause: Callable[[], object], progress: Progress | None) -> Status:
        """Report the status until the run has ended, or `pause` says that nothing works on it."""
        while True:
            status = self.status()
            if progress:
                progress(status)
            if status.state != "running" or pause():
                return status

    def status(self) -> Status:
        run = self._state.required()
        if run.token != self._token:
            self._token, self._plan = run.token, self._state.plan(run)
            self._done: dict[str, StageStatus] = {}
            self._checks: dict[str, tuple[Check, ...]] = {}
        final = self._state.final_state(run.token)
        progress = self._state.progress(run.token) or self._by_summaries(final)
        stages: list[StageStatus] = []
        for number, planned in enumerate(self._plan.stages):
            if number < progress.stage or number not in progress.todo:
                stages.append(self._as_done(planned))
            elif number == progress.stage and progress.tasks is not None:
                stages.append(self._read(planned, run.started_at))
            else:
                stages.append(_waiting(planned))
        is_over = bool(final and progress.is_switched)
        if result := read_result(self._state.output) if is_over else {}:
            checks, judged = checks_of_result(self._state.output, result), result.get("verdict")
        else:  # which is also how a preview ends
            both = zip(self._plan.stages, stages, strict=True)
            checks = merged_checks(
                self._checks[one.key] for one, now in both if now.state == "done" and one.is_judged
            )
            judged = verdict(checks, is_complete=is_over)
        return Status(
            state=final.state if final else "running",
            output=self._state.output,
            queue=run.queue,
            cause=final.cause if final else "",
            refused=bool(final and final.refused),
            stages=tuple(stages),
            seconds=round((final.at if final else time.time()) - run.started_at, 1),
            seconds_left=None if final else self._seconds_left(stages),
            links=result.get("links", {}),
            warnings=(*result.get("warnings", ()), *progress.notes),
            verdict=judged,
            checks=checks,
            stopped=bool(final and final.stopped),
        )

    def _by_summaries(self, final: FinalState | None) -> RunProgress:
        """Tell how far a run of the first release is, or one that is being submitted."""
        output, stages = self._state.output, self._plan.stages
        if final and final.state == "done":
            return RunProgress(todo=(), is_switched=True)
        if self._plan.format_version > 1:
            return RunProgress(todo=(*range(len(stages)),))
        is_done = (storage.exists(Receipts(output, one.key).summary_url) for one in stages)
        first = sum(itertools.takewhile(bool, is_done))
        todo = (*range(first, len(stages)),)
        return RunProgress(todo=todo, stage=first, tasks=0, is_switched=not todo)

    def _as_done(self, planned: PlannedStage) -> StageStatus:
        if planned.key not in self._done:
            begun = Receipts(self._state.output, planned.key).begun()
            tasks = begun.tasks if begun else planned.estimate.tasks
            done = StageStatus(name=planned.title, state="done", tasks=tasks, done=tasks)
            self._done[planned.key] = done
            self._checks[planned.key] = checks_of_stage(self._state.output, planned)
        return self._done[planned.key]

    def _read(self, planned: PlannedStage, started_at: float) -> StageStatus:
        receipts = Receipts(self._state.output, planned.key)
        begun = receipts.begun()
        if begun is None:
            return _waiting(planned)
        done = begun.tasks - sum(1 for _ in receipts.all_missing(begun.tasks))
        since, before = max(begun.at, started_at), begun.done_before
        pace = (time.time() - since) / (done - before) if done > before else None
        return StageStatus(
            name=planned.title,
            state="running",
            tasks=begun.tasks,
            done=done,
            seconds_left=None if pace is None else round(pace * (begun.tasks - done), 1),
        )

    def _seconds_left(self, stages: list[StageStatus]) -> float | None:
        """Extrapolate the present stage's pace, against its estimate, to the later ones."""
        for number, stage in enumerate(stages):
            if stage.seconds_left is None or stage.done == stage.tasks:
                continue
            present, *later = (one.estimate for one in self._plan.stages[number:])
            task_seconds = max(present.cpu_seconds / stage.tasks, 1e-3)
            workers = task_seconds * (stage.tasks - stage.done) / max(stage.seconds_left, 1e-3)
            rest = sum(one.cpu_seconds / max(1, min(workers, one.tasks)) for one in later)
            return round(stage.seconds_left + rest, 1)
        return None


def _waiting(planned: PlannedStage) -> StageStatus:
    return StageStatus(name=planned.title, state="waiting", tasks=planned.estimate.tasks, done=0)
