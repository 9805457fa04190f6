"""Trying again after throttling and passing faults."""

import random
import time
from collections.abc import Callable
from typing import TypeVar

R = TypeVar("R")

ATTEMPTS = 6
_FIRST_WAIT_SECONDS = 0.25


def with_backoff(call: Callable[[], R], is_passing: Callable[[Exception], bool]) -> R:
    """Repeat `call` with doubling waits, jittered so that a fleet does not return in step."""
    for attempt in range(ATTEMPTS - 1):
        try:
            return call()
        except Exception as error:
            if not is_passing(error):
                raise
        time.sleep(_FIRST_WAIT_SECONDS * 2**attempt * random.uniform(0.5, 1))
    return call()
