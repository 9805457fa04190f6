"""Threads within one task, so that the cores of a worker share that task's memory."""

import contextvars
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class ThreadPool(ThreadPoolExecutor):
    """Its threads see the caller's context, and so report to the caller's storage journal."""

    def submit(self, work: Callable[..., R], /, *arguments: Any, **options: Any) -> Future[R]:
        return super().submit(contextvars.copy_context().run, work, *arguments, **options)


def thread_count() -> int:
    """The cores that one task may use: `teravox worker --threads`, by default one."""
    return max(1, int(os.environ.get("TERAVOX_THREADS", "1")))


def in_threads(
    work: Callable[[T], R], items: Iterable[T], threads: int | None = None
) -> Iterator[R]:
    """`map` in order, with at most `threads` items under way or waiting to be taken."""
    threads = threads or thread_count()
    return map(work, items) if threads == 1 else read_ahead(work, items, threads - 1, threads)


def read_ahead(
    work: Callable[[T], R], items: Iterable[T], ahead: int = 1, threads: int | None = None
) -> Iterator[R]:
    """`map` in order that works on the next `ahead` items while the caller uses this one."""
    pool = ThreadPool(threads or ahead)
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
