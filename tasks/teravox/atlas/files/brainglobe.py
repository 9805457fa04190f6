"""Atlases by BrainGlobe name, from its folder on this machine or else from its server."""

import configparser
import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage, urls
from teravox.atlas.files.ontologies import read_ontology_file, region_from
from teravox.atlas.ontology import Ontology
from teravox.atlas.planned import AtlasImage, PlannedAtlas, Role, allen_grid
from teravox.errors import InputError
from teravox.formats.documents import parse_json

_ORIENTATION = "LIP"
"""BrainGlobe's "asr" names the start of each array axis, the slowest first."""
_LEGACY_FILES = {"template": "reference.tiff", "annotation": "annotation.tiff"}


def describe(name: str) -> PlannedAtlas:
    """Describe an atlas. Allen's mouse atlases need neither a copy nor the network for this."""
    allen = re.fullmatch(r"allen_mouse_(10|25|50|100)um", name)
    local = _metadata_file(name)
    if allen and not local:
        grid = allen_grid(_ORIENTATION, float(allen[1]))
        return PlannedAtlas(name=name, template=grid, annotation=grid)
    if local:
        metadata = parse_json(storage.read(str(local)), str(local))
    else:
        with _open_atlas(name) as atlas:
            metadata = atlas.metadata
    grid = AtlasImage(
        shape=metadata["shape"],
        voxel_size_um=metadata["resolution"][::-1],
        orientation=_ORIENTATION,
    )
    # The first run may download Allen's atlas, and the second must still find its work done.
    version = "" if allen else str(metadata.get("version", ""))
    return PlannedAtlas(name=name, template=grid, annotation=grid, fingerprint=version)


def read_image(name: str, role: Role) -> NDArray[Any]:
    if folder := _legacy_folder(name):
        import tifffile

        return np.asarray(tifffile.imread(folder / _LEGACY_FILES[role]))
    with _open_atlas(name) as atlas:
        return np.asarray(getattr(atlas, role))


def read_ontology(name: str) -> Ontology:
    if folder := _legacy_folder(name):
        return read_ontology_file(str(folder / "structures.json"))
    with _open_atlas(name) as atlas:
        return Ontology((region_from(fields, name) for fields in atlas.structures_list), name)


def _folder() -> Path:
    """Read BrainGlobe's folder from its configuration, since importing it takes seconds."""
    configured = os.environ.get("BRAINGLOBE_CONFIG_DIR", Path.home() / ".config" / "brainglobe")
    config = configparser.ConfigParser()
    config.read(Path(configured, "bg_config.conf"))
    return Path(config.get("default_dirs", "brainglobe_dir", fallback=Path.home() / ".brainglobe"))


def _metadata_file(name: str) -> Path | None:
    """Find the newest copy's metadata, in the layout of BrainGlobe 3 or an earlier one."""
    for pattern in (
        f"brainglobe-atlasapi/atlases/{name}/*/manifest.json",
        f"{name}_v*/metadata.json",
    ):
        if found := list(_folder().glob(pattern)):
            return Path(max(map(str, found), key=urls.natural_order))
    return None


def _legacy_folder(name: str) -> Path | None:
    file = _metadata_file(name)
    return file.parent if file and file.name == "metadata.json" else None


@contextlib.contextmanager
def _open_atlas(name: str) -> Iterator[Any]:
    from brainglobe_atlasapi import BrainGlobeAtlas

    try:
        # It reports downloads on standard output, where commands print their results.
        with contextlib.redirect_stdout(sys.stderr):
            yield BrainGlobeAtlas(name, brainglobe_dir=_folder(), check_latest=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"BrainGlobe could not give the atlas {name} ({error}). Check the name with "
            f"`brainglobe list`, and fetch it with `brainglobe install -a {name}` where the "
            "network can be reached, or give the atlas as files."
        ) from error
