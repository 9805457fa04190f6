from dataclasses import dataclass

import numpy as np
import pytest

from teravox.atlas.files.ontologies import read_ontology_file
from teravox.atlas.ontology import Ontology
from teravox.simulation.atlas import write_atlas
from teravox.volumes.images import Image
from tests.registration.jobs import allen_files, read_nrrd


@dataclass
class Atlas:
    files: dict
    voxel_mm: float
    template: np.ndarray
    annotation: np.ndarray
    ontology: Ontology

    @staticmethod
    def of(files, voxel_mm):
        images = (read_nrrd(files[role]) for role in ("template", "annotation"))
        return Atlas(files, voxel_mm, *images, read_ontology_file(str(files["ontology"])))

    @property
    def brain(self):
        return self.annotation > 0

    def images(self):
        voxel_mm = np.full(3, self.voxel_mm)
        return Image(self.template.astype("f4"), voxel_mm), Image(self.brain, voxel_mm)


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    """The simulated atlas, 1.4 mm long, in voxels of 20 µm."""
    folder = tmp_path_factory.mktemp("phantom")
    write_atlas(folder, 20)
    names = ("template.nrrd", "annotation.nrrd", "ontology.json")
    return Atlas.of({name.partition(".")[0]: folder / name for name in names}, 0.02)


@pytest.fixture(scope="session")
def allen(real_data):
    return Atlas.of(allen_files(real_data), 0.1)
