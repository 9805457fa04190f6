"""The disk cache of compiled kernels, as fresh processes see it."""

import os
import subprocess
import sys

import pytest

KERNELS = """
from teravox.jit import kernel

import sample.inlined
from .exports import OFFSET


@kernel()
def value():
    return sample.inlined.factor() * 10 + OFFSET
"""
INLINED = "from teravox.jit import kernel\n\n@kernel()\ndef factor():\n    return {}\n"
CALL = "from sample.kernels import value; print(value(), len(value.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "site" / "sample"
    folder.mkdir(parents=True)
    modules = {
        "__init__": "",
        "kernels": KERNELS,
        "inlined": INLINED.format(1),
        "exports": "from sample.constants import OFFSET",
        "constants": "OFFSET = 2",
        "unrelated": "",
    }
    for name, source in modules.items():
        (folder / f"{name}.py").write_text(source)
    return folder


def call(package, **variables):
    """The kernel's value in a fresh process, and whether it came from the cache."""
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | variables
    done = subprocess.run(
        [sys.executable, "-B", "-c", CALL], cwd=package.parent, env=env, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()
    value, hits = map(int, done.stdout.split())
    return value, bool(hits)


def test_a_kernel_is_compiled_again_just_when_a_module_that_it_uses_changes(package):
    assert call(package) == (12, False)
    (package / "unrelated.py").write_text("CHANGED = True")
    assert call(package) == (12, True)
    (package / "inlined.py").write_text(INLINED.format(3))
    assert call(package) == (32, False)
    (package / "constants.py").write_text("OFFSET = 4")
    assert call(package) == (34, False)


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME names the user's cache")
def test_a_read_only_installation_caches_elsewhere_and_sees_an_upgrade(package, tmp_path):
    (package / "__pycache__").touch()  # Unlike permissions, a file in the way stops root too.
    home = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    assert call(package, **home) == (12, False)
    assert call(package, **home) == (12, True)
    (package / "constants.py").write_text("OFFSET = 4")
    assert call(package, **home) == (14, False)


def test_a_kernel_runs_where_no_cache_can_be_written(package):
    (package / "__pycache__").touch()
    assert call(package, XDG_CACHE_HOME=str(package / "__pycache__" / "cache")) == (12, False)
