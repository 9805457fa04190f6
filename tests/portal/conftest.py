import uuid

import pytest
from fastapi.testclient import TestClient
from sqlalchemy.orm import Session

from teravox_portal.app import create_app
from teravox_portal.catalogue.ingest import add_job
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.database import open_database
from tests.portal import postgres
from tests.portal.support import new_token
from tests.slides.support import save_ramps, write_job
from tests.support.jobs import run_job


@pytest.fixture(scope="session")
def postgres_url():
    pytest.importorskip("psycopg")
    if not postgres.binaries():
        pytest.skip("PostgreSQL is not installed")
    with postgres.running() as url:
        yield url


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.service)])
def database(request, tmp_path):
    """An empty one of each kind. A module that needs only SQLite overrides this."""
    if request.param == "sqlite":
        return str(tmp_path / "portal.db")
    import psycopg

    server, name = request.getfixturevalue("postgres_url"), f"test_{uuid.uuid4().hex}"
    with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{server}/{name}"


@pytest.fixture
def engine(database):
    opened = open_database(database)
    yield opened
    opened.dispose()


@pytest.fixture(scope="session")
def slides_output(tmp_path_factory):
    """A finished job of the slides s1, s2 and s10: 1200 × 900 pixels of 0.5 µm."""
    folder = tmp_path_factory.mktemp("series")
    for name in ("s1", "s2", "s10"):
        save_ramps(folder / f"slides/{name}.jpg", 1200, 900)
    run_job(write_job(folder, more="pixel_size_um = 0.5\n[slides.cells]\nmin_contrast = 0.02"))
    return folder / "out"


@pytest.fixture
def stocked(engine, slides_output):
    """The engine, with that job as dataset 1 and slides 1 to 3."""
    facts = DatasetFacts(name="Monkey", species="Macaca mulatta", stain="Nissl", plane="Coronal")
    with Session(engine) as session, session.begin():
        add_job(session, str(slides_output), facts)
    return engine


@pytest.fixture
def writer(stocked):
    headers = {"Authorization": f"Bearer {new_token(stocked)}"}
    with TestClient(create_app(stocked), headers=headers) as client:
        yield client
