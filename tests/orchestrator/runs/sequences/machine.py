"""Processes and a queue, simulated in one process so that a seed decides all that happens.

A process is killed or frozen just before it changes the disk or the queue. Nothing else can tell
that moment from an earlier one at which it was only reading.
"""

import os
import re
import threading
from dataclasses import dataclass, field

from teravox_orchestrator import api
from teravox_orchestrator.queues import Lease
from teravox_orchestrator.workers import journal, requests, scheduler
from teravox_orchestrator.workers.loop import Worker


class Killed(BaseException):
    """Raised by every change that a dead process tries, so that it cannot tidy up."""


@dataclass
class Fuse:
    """Blows at a change whose path matches, once `count` such changes have been made."""

    pattern: str
    count: int
    effect: str = "kill"
    """Or "freeze", or "wake": the frozen workers go on at that moment, and then this process."""

    def blows(self, path):
        self.count -= bool(re.search(self.pattern, path))
        return self.count < 0


@dataclass
class Frozen:
    """A worker that stands still in mid-request, while its lease runs out."""

    thread: threading.Thread
    stopped: threading.Event = field(default_factory=threading.Event)
    woken: threading.Event = field(default_factory=threading.Event)
    error: BaseException | None = None

    def wake(self):
        self.woken.set()
        self.thread.join()
        if self.error and not isinstance(self.error, OSError):  # which a worker logs and survives
            raise self.error


class Machine:
    """It is the queue and the workers' runner too. `changed` is told of each change of a file."""

    url = "fq://memory"

    def __init__(self, monkeypatch, changed):
        self.waiting, self.delivered, self.log, self.frozen = [], [], [], []
        self.fuse = None
        self._is_dead = False
        monkeypatch.setattr(api, "open_queue", lambda url: self)
        monkeypatch.setattr(scheduler, "STALL_SECONDS", -1)
        monkeypatch.setattr(scheduler, "_LONGEST_WAIT_SECONDS", 0)
        monkeypatch.setattr("teravox.storage.local.sync", lambda paths, root: None)
        for name in ("replace", "unlink", "rmdir"):
            monkeypatch.setattr(os, name, self._watched(getattr(os, name), changed))
        self.restart()

    def _watched(self, change, changed):
        def watched(*paths, dir_fd=None):
            path = str(paths[-1])
            if dir_fd is not None:
                path = f"{os.readlink(f'/proc/self/fd/{dir_fd}')}/{path}"
            is_late = self._before(path)
            change(*paths, **({} if dir_fd is None else {"dir_fd": dir_fd}))
            changed(path, is_late)

        return watched

    def _before(self, path):
        """Let the fuse blow. Return whether this process has been frozen."""
        thread = threading.current_thread()
        me = getattr(thread, "frozen", None)
        if me and me.woken.is_set():
            return True
        if self.fuse and self.fuse.blows(path):
            fuse, self.fuse = self.fuse, None
            if fuse.effect == "wake":
                self.wake()
                return False
            if fuse.effect == "freeze":
                self.frozen.append(me)
                me.stopped.set()
                me.woken.wait()
                return True
            self._is_dead = True
        if self._is_dead:
            raise Killed
        return False

    def wake(self):
        while self.frozen:
            self.frozen.pop().wake()

    def restart(self):
        """Forget what a process keeps in memory."""
        self._is_dead = False
        requests.read_plan.cache_clear()
        requests._stage.cache_clear()
        journal._LISTS.clear()

    def survives(self, work):
        """Do some work as a process, and say whether it got to its end."""
        try:
            work()
        except Killed:
            self.restart()
            return False
        return True

    def deliver(self, body):
        """Hand a message to a worker. It returns to the queue if that is killed or frozen."""
        worker = Worker(self, self, self.log.append, idle_seconds=0)
        self.delivered.append(body)
        if not self.fuse or self.fuse.effect != "freeze":
            is_whole = self.survives(lambda: worker.handle(Lease(body, "")))
        else:
            is_whole = self._in_thread(lambda: worker.handle(Lease(body, "")))
        self.waiting += [] if is_whole else [body]
        return is_whole

    def _in_thread(self, work):
        def run():
            try:
                work()
            except BaseException as error:
                me.error = error
            me.stopped.set()

        me = Frozen(threading.Thread(target=run, daemon=True))
        me.thread.frozen = me
        me.thread.start()
        me.stopped.wait()
        if me not in self.frozen:
            me.wake()
        return me not in self.frozen

    def call(self, request, is_wanted):
        try:
            return requests.perform(request)
        except AssertionError:  # of the test, which no worker may swallow
            raise
        except Exception as error:
            return requests.TaskResult.of_error(error)

    def send(self, messages, delay_seconds=0):
        for message in messages:
            self._before("queue")
            self.waiting.append(message.model_dump_json())

    def renew(self, lease, seconds):
        self.waiting.append(lease.body)

    def delete(self, lease):
        self._before("queue")

    def dead_letter(self, lease, reason):
        self.log.append({"event": "dead letter", "error": reason})

    def holds_tasks(self):
        return any('"task"' in body for body in self.waiting)
