"""What a user, their workers and their disk may do, in any order, and what must hold throughout."""

import os
import random
import re
from pathlib import Path

from teravox.errors import InputError
from teravox.storage.local import UNFINISHED
from teravox_orchestrator import api
from teravox_orchestrator.runs.state import RunState
from tests.orchestrator.runs.sequences.accidents import OWN_FILES, VICTIMS, WAYS, harm
from tests.orchestrator.runs.sequences.machine import Fuse, Machine
from tests.orchestrator.runs.sequences.reader import Reader
from tests.orchestrator.runs.sequences.study import MEMORY, SCAN, SLIDES, Study, digest, files_under

_ODDS = {
    "run": 9, "retry": 3, "work": 2, "edit": 4, "go_back": 2, "save_input": 2, "damage": 6,
    "verify": 1, "clean": 2, "cancel": 1, "drop_queue": 1, "deliver_late": 2, "wake": 1,
    "add_own_file": 2, "heal": 1, "repair_from_damage": 2,
}  # fmt: skip
_MOMENTS = {
    "": 200, "queue": 50, "/receipts/": 40, "/published/": 12, "progress": 20, "out/public/": 30,
    r"out/(public/.*(info|zarr\.json|html|xml)|result\.json)$": 8, r"\.shard$": 16,
}  # fmt: skip
"""The changes at which a process is stopped, each with about how many a run makes."""


class Sequence:
    def __init__(self, folder, seed, monkeypatch):
        self.die = random.Random(seed)
        self.study = Study(folder, self.die)
        self.job, self.output = self.study.job, str(self.study.output)
        self.reader, self.state = Reader(self.study), RunState(self.output)
        self.machine = Machine(monkeypatch, self._changed)
        self.planned = {}
        """For the file of each plan: its result, and how often an input had been saved by then."""
        self.may_stall = False
        """The current run has lost its messages or its own record, and needs a `retry`."""
        self.lost_records = False
        """Some of our files may be on no record, so that the user has to remove them."""

    def play(self, steps):
        self.run(is_calm=self.die.random() < 0.7)
        for action in (*self.die.choices([*_ODDS], [*_ODDS.values()], k=steps), "heal"):
            print(action)
            getattr(self, action)()
            self.machine.fuse = None
            gone = [path for path, kept in self.study.own.items() if digest(path) != kept]
            assert not gone, "files of the user's were changed"

    def _changed(self, url, is_late):
        path = url.removeprefix(f"{self.output}/")
        if is_late:
            print("  late:", path)
        if not path.startswith(("public/", "result.json")) or path.endswith(UNFINISHED):
            return
        if is_written := os.path.exists(url):
            self.reader.note_repair(path)
        if is_late and is_written and path.endswith(".shard"):
            self.reader.unnoticed.add(path)  # At worst it is one too many, until the next run.
        elif is_late:  # No store can refuse a change that a frozen worker had decided on.
            self.reader.note_harm(path, is_silent=True)
        if self.lost_records:
            self.reader.note_unrecorded()
        self.reader.require_one_result()

    def _light_fuse(self, odds, moments=_MOMENTS, effect="kill"):
        if self.die.random() < odds:
            pattern = self.die.choice([*moments])
            count = self.die.randrange(moments[pattern]) // self.die.choice([1, 3])
            self.machine.fuse = Fuse(pattern, count, effect)
            print(" ", self.machine.fuse)

    def _command(self, call):
        """Give a command, and move away what it finds in the way. False if it did not end well."""
        while True:
            try:
                return self.machine.survives(call)
            except InputError as error:
                print("  refused:", error)
                if not self._made_way(str(error)):
                    return False

    def _made_way(self, message):
        if found := re.match(r"(\S+) is in the way", message):
            assert self.study.own.pop(found[1], None) or self.lost_records, message
            os.rename(found[1], self.study.folder / "moved")
            self.reader.note_harm(os.path.relpath(found[1], self.output), is_silent=False)
        return bool(found)

    def _submit(self, call, planned, is_calm=False):
        before = self.state.current()
        self._light_fuse(0 if is_calm else 0.15, {"": 25})
        is_whole = self._command(call)
        self.machine.fuse = None
        if (run := self.state.current()) and run != before:
            self.planned[run.plan], self.may_stall = planned, not is_whole
        assert is_whole or not is_calm, "the job was refused"
        if is_whole:
            self.reader.unnoticed &= self.reader.silent
            self.work(is_calm)

    def run(self, is_calm=False):
        planned = self.study.expected(), self.study.saves
        self._submit(lambda: api.enqueue(self.job, self.machine.url, MEMORY), planned, is_calm)

    def retry(self):
        run = self.state.current()
        self._submit(lambda: api.retry(self.job), run and self.planned[run.plan])

    def work(self, is_calm=False):
        """Work the queue in any order, until it is empty or a worker is lost."""
        machine, die = self.machine, self.die
        effect = die.choice(["kill", "kill", "wake" if machine.frozen else "freeze"])
        self._light_fuse(0 if is_calm else 0.7, effect=effect)
        for _ in range(3000):
            if not machine.waiting:
                return self._require_an_end()
            tasks = [body for body in machine.waiting if '"task"' in body]
            body = die.choice(tasks if tasks and die.random() < 0.8 else machine.waiting)
            if is_calm or die.random() > 0.04:  # else it will be delivered twice
                machine.waiting.remove(body)
            if not machine.deliver(body):
                print("  stopped at", body[body.index('"run"') :])
                if die.random() < 0.7:
                    return None
            if not is_calm and die.random() < 0.03:
                action = die.choice(["deliver_late", "wake", "damage"])
                print(" ", action)
                getattr(self, action)()
        raise AssertionError(f"the run does not end: {machine.log[-5:]}")

    def _require_an_end(self):
        try:
            status = api.status(self.job)
        except InputError:
            assert self.lost_records or not self.state.current(), "there is no status"
            return
        print(" ", status.state, status.cause)
        result, saves = self.planned[self.state.current().plan]
        if status.state == "done":
            wrong = self.reader.wrong_files(result)
            wrong = [path for path in wrong if path in result or not self.lost_records]
            assert not wrong, f"the run is done, and these are wrong: {wrong}"
        elif status.state == "running":
            assert self.may_stall, f"the run has lost its step: {self.machine.log[-3:]}"
        elif status.state == "failed":
            causes = ["is in the way"] + ["since the job was planned"] * (saves < self.study.saves)
            assert any(cause in status.cause for cause in causes), self.machine.log[-3:]

    def edit(self):
        print(" ", self.study.edit())

    def go_back(self):
        print(" ", self.study.go_back())

    def save_input(self):
        self.study.save(name := self.die.choice([SCAN, SCAN, *SLIDES.values()]))
        print(" ", name)

    def add_own_file(self):
        path = Path(self.output, self.die.choice(OWN_FILES))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
        self.study.keep(path)
        print(" ", path)

    def damage(self, patterns=VICTIMS, counts=(1, 1, 2, 5), ways=WAYS):
        ours = (one for one in files_under(self.output) if one not in self.study.own)
        paths = [os.path.relpath(one, self.output) for one in ours if not one.endswith(UNFINISHED)]
        pattern = self.die.choice(patterns)
        victims = [path for path in paths if re.search(pattern, path)]
        for path in self.die.sample(victims, min(len(victims), self.die.choice(counts))):
            print(" ", how := self.die.choice(ways), path)
            harm(Path(self.output, path), how, self.die, self.study.folder)
            self.reader.note_harm(path, is_silent=how == "zero")
            self.may_stall |= path.startswith(("work/run", "work/plans"))
            self.lost_records |= path.startswith(("work/published", "work/run.json", "work/plans"))

    def repair_from_damage(self):
        """Make a run need intermediates that have been zeroed."""
        self.damage([r"^work/stages/.*/c/", "/staged-", "^work/stages/"], [30], ["zero"])
        self.damage([r"^public/.*\.shard$", "^public/"], [3, 30], ["delete"])
        self.run()

    def verify(self):
        self._light_fuse(0.1, {"": 3})
        self._command(lambda: print(" ", api.verify(self.job).faults))

    def clean(self):
        self._light_fuse(0.4, {"": 40})
        self._command(lambda: api.clean(self.job))

    def cancel(self):
        self._command(lambda: api.cancel(self.job))

    def drop_queue(self):
        self.machine.waiting.clear()
        self.may_stall = True

    def deliver_late(self):
        for body in self.die.sample(self.machine.delivered, min(5, len(self.machine.delivered))):
            self.machine.deliver(body)

    def wake(self):
        self.machine.wake()

    def heal(self):
        """Whatever has happened, `verify` and `run` give the right result, and that is the end."""
        self.wake()
        run, result = self.state.current(), self.study.expected()
        ending = run and self.state.final_state(run.token)
        if not ending or ending.state != "done" or self.lost_records:
            self.run(is_calm=True)  # Only a result that is finished and on record can be verified.
        print(" ", api.verify(self.job).faults)
        self.run(is_calm=True)
        for path in [*self.reader.harmed]:
            self.reader.note_repair(path)
        for path in {*self.reader.wrong_files(result)} - result.keys() if self.lost_records else ():
            print("  left over:", path)
            os.rename(f"{self.output}/{path}", self.study.folder / "moved")
        assert (status := api.status(self.job)).state == "done", status
        assert not (wrong := self.reader.wrong_files(result)), wrong
        assert not (faults := api.verify(self.job).faults), faults
        before = self.state.current()
        api.enqueue(self.job, self.machine.url, MEMORY)
        assert self.state.current() == before, "a further run found something to do"
        self.lost_records = False
