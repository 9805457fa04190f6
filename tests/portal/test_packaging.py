import json
import re
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def built(kind, source, target):
    command = [sys.executable, "-m", "hatchling", "build", "-t", kind, "-d", target / kind]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    return next((target / kind).iterdir())


def test_a_wheel_from_the_sdist_holds_every_file_that_a_page_loads(tmp_path):
    with tarfile.open(built("sdist", ROOT, tmp_path)) as sdist:
        sdist.extractall(tmp_path / "source", filter="data")
    with zipfile.ZipFile(built("wheel", next((tmp_path / "source").iterdir()), tmp_path)) as wheel:
        names = set(wheel.namelist())
        pages = [wheel.read(n).decode() for n in names if re.match(r"teravox_portal/.*\.html", n)]
    loaded = {path for page in pages for path in re.findall(r'(?:src|href)="(/static/.*?)"', page)}
    assert "/static/vendor/ol.js" in loaded
    assert {f"teravox_portal{path}" for path in loaded} <= names
    assert not [page for page in pages if re.search(r'(src|href)="(https?:)?//', page)]


def test_the_npm_lock_pins_content_and_names_no_registry():
    packages = json.loads((ROOT / "portal/package-lock.json").read_text())["packages"]
    del packages[""]
    assert all("integrity" in one and "resolved" not in one for one in packages.values())
