"""One way to compile kernels: cached on disk, free of the GIL, and typed for the checker."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """`numba.njit` with the project's defaults, as in `@kernel(fastmath=True)`."""
    defaults = {"cache": True, "nogil": True, "error_model": "numpy"}
    return cast(Callable[[F], F], numba.njit(**(defaults | options)))
