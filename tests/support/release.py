"""The first release, taken from the history, for tests of what it stored."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "2e12de9"
_PACKAGES = ("tasks", "orchestrator", "portal")


def released_command(folder):
    """Unpack the release, and return a function that starts its `teravox` in the background."""
    root = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", RELEASE, *_PACKAGES], cwd=root, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history lacks {RELEASE}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    path = os.pathsep.join(str(folder / package) for package in _PACKAGES)

    def start(*arguments):
        command = [sys.executable, "-m", "teravox_orchestrator", *map(str, arguments)]
        return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, cwd=folder)

    return start
