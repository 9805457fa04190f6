"""The portal's queries at BrainMaps' size and ten times that, and its tiles beside nginx."""

import asyncio
import itertools
import random
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import psutil
from sqlalchemy import Engine, insert, text
from sqlalchemy.orm import Session

from benchmarks.harness import Row
from teravox.slides import phantom
from teravox.slides.files.writing import PyramidWriter
from teravox.slides.tiling import SlideImage
from teravox_portal.catalogue.ingest import adopt_zoomify
from teravox_portal.catalogue.schemas import DatasetFacts
from teravox_portal.db.database import open_database
from teravox_portal.db.models import Dataset, Label, Slide, Term
from tests.portal import postgres
from tests.support.services import free_port, process

_DATASETS, _SLIDES, _LABELS = 49, 3035, 19_702  # Mikula et al. 2007
_TERMS = 1300  # as many as the Allen mouse atlas has
_REPEATS = 30
_PLACES = ("anterior", "posterior", "medial", "lateral", "dorsal", "ventral", "central")
_KINDS = ("nucleus", "tract", "area", "layer", "gyrus")
_NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{ access_log off; keepalive_requests 100000; client_body_temp_path t; proxy_temp_path t;
  fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
  server {{ listen 127.0.0.1:{port}; location /tiles/1/ {{ alias {folder}/; }} }} }}"""


def _fill(engine: Engine, scale: int) -> None:
    """A few terms are on most slides and most are rare (Zipf), in a tree of fives."""
    chance = random.Random(0)
    datasets, slides, terms = _DATASETS * scale, _SLIDES * scale, _TERMS * scale
    names = [f"{chance.choice(_PLACES)} {chance.choice(_KINDS)} {n}" for n in range(terms)]
    popular = chance.choices(
        range(terms, 0, -1), [1 / n for n in range(1, terms + 1)], k=_LABELS * scale
    )
    picture = {"location": "/", "thumbnail": "t", "width_px": 95_040, "height_px": 74_711}
    point = {"type": "Point", "coordinates": [1000.0, 2000.0]}
    tables = {
        Dataset: [
            {"name": f"d{n}", "species": f"species {n % 7}", "version": 1} for n in range(datasets)
        ],
        Slide: [
            {"dataset_id": n % datasets + 1, "position": n // datasets, "name": f"s{n}", **picture}
            for n in range(slides)
        ],
        Term: [
            {"name": name, "folded_name": name, "acronym": f"A{n}", "folded_acronym": f"a{n}"}
            | {"parent_id": (n + 4) // 5 or None, "version": 1}
            for n, name in enumerate(names)
        ],
        Label: [
            {
                "slide_id": chance.randint(1, slides),
                "term_id": term,
                "geometry": point,
                "version": 1,
            }
            for term in popular
        ],
    }
    with engine.begin() as connection:
        for table, rows in tables.items():
            connection.execute(insert(table), rows)
    if engine.dialect.name == "postgresql":  # or it would do so by itself, during the timing
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.execute(text("VACUUM ANALYZE"))


@contextmanager
def _portal(database: str, log: Path) -> Iterator[int]:
    port = free_port()
    command = [sys.executable, "-m", "teravox_orchestrator", "serve", "--database", database]
    with process([*command, "--port", port], log, port):
        yield port


def _servers_cpu_ms() -> float:
    return 1000 * sum(sum(one.cpu_times()[:2]) for one in psutil.Process().children(recursive=True))


def _queries(database: str, scale: int, scratch: Path) -> Iterator[Row]:
    engine = open_database(database)
    _fill(engine, scale)
    engine.dispose()
    commonest = _TERMS * scale
    asked = {
        "search, one letter": ["/api/search?q=a"],
        "search, name or acronym": [
            "/api/search?q=medial nucleus",
            f"/api/search?q=A{commonest - 1}",
        ],
        "a slide's labels": [f"/api/slides/{n}/labels" for n in range(1, 11)],
        "a term's hierarchy": [f"/api/terms/{commonest}"],
        "other slides of the commonest term": [f"/api/terms/{commonest}/slides?beside=500&limit=3"],
    }
    size = f"{engine.dialect.name}, {_SLIDES * scale:,} slides, {_LABELS * scale:,} labels"
    with (
        _portal(database, scratch / "log") as port,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client,
    ):
        for title, paths in asked.items():
            assert client.get(paths[-1]).raise_for_status().json(), title
            times_ms, before_ms = [], _servers_cpu_ms()
            for path in itertools.islice(itertools.cycle(paths), _REPEATS):
                start = time.perf_counter()
                client.get(path).raise_for_status()
                times_ms.append(1000 * (time.perf_counter() - start))
            cpu_ms = (_servers_cpu_ms() - before_ms) / _REPEATS
            note = f"median wall time, to be under 50; {cpu_ms:.1f} ms of the servers' CPU"
            yield Row(f"{size}: {title}", statistics.median(times_ms), "ms", note=note)


async def _fetch(port: int, paths: list[str]) -> list[float]:
    """One after another on one connection. A plain socket keeps the client's own share small."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    times_ms = []
    for path in paths:
        start = time.perf_counter()
        writer.write(f"GET /tiles/1/{path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        assert head.startswith(b"http/1.1 200"), head
        await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        times_ms.append(1000 * (time.perf_counter() - start))
    writer.close()
    return times_ms


def _tile_times(port: int, paths: list[str], clients: int) -> tuple[float, float]:
    """A tile's mean wall time, and its cost to the server in CPU time."""

    async def together() -> list[list[float]]:
        return await asyncio.gather(*(_fetch(port, paths[n::clients]) for n in range(clients)))

    asyncio.run(_fetch(port, paths[:20]))
    before_ms = _servers_cpu_ms()
    mean_ms = statistics.fmean(itertools.chain(*asyncio.run(together())))
    return mean_ms, (_servers_cpu_ms() - before_ms) / len(paths)


def _tiles(scratch: Path) -> Iterator[Row]:
    section, folder, database = (
        phantom.draw_section(0.5, seed=0),
        scratch / "slide",
        str(scratch / "t.db"),
    )
    pixels = np.asarray(section)
    source = SlideImage(*section.size, lambda x, y, w, h: pixels[y : y + h, x : x + w])
    pyramid = PyramidWriter(str(folder), 85, deep_zoom=False).convert(source)
    paths = random.Random(0).choices([pyramid.zoomify_path(t) for t in pyramid.tiles()], k=2000)
    with Session(open_database(database)) as session, session.begin():
        adopt_zoomify(session, str(folder), DatasetFacts())
    peer = {}
    if nginx := shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin"):
        (scratch / "nginx.conf").write_text(
            _NGINX.format(port=(port := free_port()), folder=folder)
        )
        with process(
            [nginx, "-p", scratch, "-c", "nginx.conf", "-e", "stderr"], scratch / "log", port
        ):
            peer = {n: _tile_times(port, paths, n)[0] for n in (1, 20)}
    with _portal(database, scratch / "log") as port:
        for clients in (1, 20):
            mean_ms, cpu_ms = _tile_times(port, paths, clients)
            yield Row(
                f"Mean tile time on loopback, clients: {clients}",
                mean_ms,
                "ms",
                peer_name="nginx" if peer else "",
                peer=peer.get(clients),
                note=f"wall time; {cpu_ms:.2f} ms of CPU a tile; the aim is under 10",
            )


def run(full: bool) -> Iterable[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from _tiles(Path(scratch))
        for scale in (1, 10):
            yield from _queries(f"{scratch}/{scale}.db", scale, Path(scratch))
        if full and postgres.binaries():
            with postgres.running() as server:
                yield from _queries(f"{server}/postgres", 10, Path(scratch))
