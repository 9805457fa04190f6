"""The simulated brain's atlas, in the files that real atlases come in."""

import json
from pathlib import Path
from typing import Any

import nrrd
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from teravox.simulation import anatomy, regions


def write_atlas(folder: Path, voxel_size_um: float = 10) -> None:
    """Write template.nrrd, annotation.nrrd and ontology.json, in the orientation PIR."""
    labels = anatomy.labels(voxel_size_um)
    # An average of many brains shows regions, but no cells or vessels.
    template = ndimage.gaussian_filter(regions.contrast(labels, "template"), 0.6)
    folder.mkdir(parents=True, exist_ok=True)
    _write_nrrd(folder / "template.nrrd", np.rint(template).astype(np.uint16), voxel_size_um)
    _write_nrrd(folder / "annotation.nrrd", labels.astype(np.uint32), voxel_size_um)
    (folder / "ontology.json").write_text(json.dumps(regions.ontology(), indent=1), "utf-8")


def _write_nrrd(path: Path, volume: NDArray[Any], voxel_size_um: float) -> None:
    header = {
        "space": "left-posterior-superior",
        "space directions": voxel_size_um * np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]]),
        "space units": ["um"] * 3,
    }
    nrrd.write(str(path), volume, header, compression_level=1, index_order="C")
