"""One way to compile kernels: cached on disk, free of the GIL, and typed for the checker.

Numba checks a cached kernel against the file that defines it, and misses a change to a function or
constant that it compiled in from another. Here the check also covers every module of the same
package that the file imports, directly or through others.
"""

import ast
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """Return `numba.njit` with the project's defaults, as in `@kernel(fastmath=True)`."""

    def decorate(function: F) -> F:
        compiled = numba.njit(**({"nogil": True, "error_model": "numpy"} | options))(function)
        if not numba.config.DISABLE_JIT:
            # Of a read-only installation, numba caches in NUMBA_CACHE_DIR or the user's cache. If
            # it can write nowhere it raises, and each process compiles for itself.
            with suppress(RuntimeError):
                compiled.enable_caching()
                index = compiled._cache._cache_file
                index._source_stamp = index._source_stamp, _sources_digest(function.__module__)
        return cast(F, compiled)

    return decorate


@cache
def _sources_digest(module: str) -> str:
    """Hash a module's source with that of all it imports from its own package."""
    package = module.partition(".")[0]
    sources, pending = {}, {module}
    while pending:
        name = pending.pop()
        sources[name], imported = _source_and_imports(name)
        pending |= {each for each in imported - sources.keys() if each.split(".")[0] == package}
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


@cache
def _source_and_imports(module: str) -> tuple[bytes, set[str]]:
    """Read a module without importing it. A name that is no module has no source."""
    package, *parts = module.split(".")
    folders = [Path(root, *parts) for root in getattr(sys.modules.get(package), "__path__", ())]
    files = [file for at in folders for file in (at / "__init__.py", at.with_suffix(".py"))]
    file = next(filter(Path.is_file, files), None)
    if file is None:
        return b"", set()
    source, imported = file.read_bytes(), set[str]()
    parent = module if file.stem == "__init__" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            for alias in node.names:  # `import a.b` also makes the names of `a` reachable.
                imported.update(accumulate(alias.name.split("."), "{}.{}".format))
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), parent)
            imported |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return source, imported
