import nrrd
import numpy as np
import pytest
from PIL import Image
from sqlalchemy.orm import Session

from teravox.sections.demo import identity_transform
from teravox_portal.catalogue.ingest import add_job
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.database import open_database
from tests.sections.support import ramp, write_blocks, write_job
from tests.support.jobs import run_job


@pytest.fixture(scope="session")
def one_space(tmp_path_factory):
    """A finished job: five unanchored slides, a point, and a registered volume of `ramp`."""
    folder = tmp_path_factory.mktemp("one_space")
    right, down, back = np.indices((40, 30, 60))
    values = ramp(right, 59 - back, 29 - down).astype(np.uint16)
    nrrd.write(str(folder / "brain.nrrd"), values, index_order="C")
    (folder / "identity.txt").write_text(identity_transform((60, 30, 40), 50))
    (folder / "cells.csv").write_text("section,x,y\n30,200,150\n")
    image = np.full((300, 400), 250, np.uint8)
    image[50:250, 50:350] = 120
    for number in range(10, 60, 10):
        Image.fromarray(image).save(folder / f"b_s{number:03}.png")
    run_job(
        write_job(
            folder,
            volume={"source": "brain.nrrd", "voxel_size_um": [50, 50, 50]},
            transform={"elastix": "identity.txt"},
            publish={"volumes": ["registered"]},
            atlas=write_blocks(folder),
            slides={"files": ["b_s*.png"]},
            sections={"images": ["b_s*.png"], "automatic": False, "points": ["cells.csv"]},
        )
    )
    return folder / "out"


@pytest.fixture
def catalogue(one_space, tmp_path):
    """With that job as dataset 1 and series 1, whose sections and slides are 1 to 5."""
    engine = open_database(str(tmp_path / "portal.db"))
    with Session(engine) as session, session.begin():
        add_job(session, str(one_space), DatasetFacts(name="<b>Blocks</b>"))
    yield engine
    engine.dispose()
