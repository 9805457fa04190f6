"""What the engine needs of a queue: each message at least once, in any order."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

from teravox_orchestrator.queues.messages import Message


@dataclass(frozen=True)
class Lease:
    body: str
    handle: str


@dataclass(frozen=True)
class Backlog:
    waiting: int
    held: int
    """Leased or delayed."""

    @property
    def total(self) -> int:
        return self.waiting + self.held


class Queue(Protocol):
    url: str

    def send(self, messages: Iterable[Message], delay_seconds: int = 0) -> None:
        """Send every message, or raise."""

    def receive(self, lease_seconds: int, wait_seconds: float) -> Lease | None:
        """Hide one message from other workers for a time, waiting for one if there is none."""

    def renew(self, lease: Lease, seconds: int) -> None:
        """Keep it hidden for `seconds` from now; 0 hands it back. A lost lease is no error."""

    def delete(self, lease: Lease) -> None: ...

    def dead_letter(self, lease: Lease, reason: str) -> None:
        """Move a message to the dead letters."""

    def count_dead_letters(self) -> int: ...

    def backlog(self) -> Backlog: ...

    def holds_tasks(self) -> bool:
        """Say, while holding a step, whether any task may be waiting or under way."""

    def purge(self) -> None: ...
