"""Tiles and the other published files, for folders that browsers cannot read themselves."""

import mimetypes
import os
import re
import stat
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse, HTMLResponse, RedirectResponse, StreamingResponse
from sqlalchemy import Engine
from sqlalchemy.orm import Session
from starlette.types import ASGIApp, Receive, Scope, Send

from teravox import storage, urls
from teravox.reporting import viewer
from teravox.slides.records import PROPERTIES, THUMBNAIL
from teravox.summary import Layer, View
from teravox_portal import addresses
from teravox_portal.models import Dataset, Slide, Volume
from teravox_portal.web import Db, found

router = APIRouter(tags=["Files"])

_TILE = re.compile(r"TileGroup\d{1,9}/\d{1,2}-\d{1,9}-\d{1,9}\.jpg")
_PIECE_BYTES = 8 * 2**20
_REMEMBER_S = 5
# Browsers ask again each time, as a rerun or another catalogue puts new bytes under old names.
_FILE_HEADERS = {"Cache-Control": "private, no-cache", "X-Content-Type-Options": "nosniff"}


class Locations:
    """Where rows' folders lie, remembered briefly so that a tile costs no query."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._known: dict[tuple[type, int], tuple[float, str]] = {}

    def remembered(self, table: type[Slide] | type[Dataset], row_id: int) -> str | None:
        until, location = self._known.get((table, row_id), (0.0, None))
        return location if time.monotonic() < until else None

    def of(self, table: type[Slide] | type[Dataset], row_id: int) -> str:
        if (location := self.remembered(table, row_id)) is None:
            with Session(self._engine) as session:
                location = self._resolved(session, table, row_id)
            self._known[table, row_id] = time.monotonic() + _REMEMBER_S, location
        return location

    @staticmethod
    def _resolved(session: Session, table: type[Slide] | type[Dataset], row_id: int) -> str:
        if table is Dataset:
            location = found(session, Dataset, row_id).location
        else:
            slide = found(session, Slide, row_id)
            location = slide.location
            if (public := slide.dataset.location) and urls.is_local(public):
                location = _inside(os.path.realpath(public), os.path.relpath(location, public))
        if location is None:
            raise _absent()
        return os.path.realpath(location) if urls.is_local(location) else location


def _absent() -> HTTPException:
    return HTTPException(404, "There is no such file.")


def _inside(folder: str, path: str) -> str:
    """The file's location, unless a `..` or a symbolic link leads out of the folder."""
    if re.search(r"[\x00-\x1f\\]", path) or {"", ".", ".."} & set(path.split("/")):
        raise _absent()
    if not urls.is_local(folder):
        return f"{folder}/{path}"
    target = folder
    for part in path.split("/"):  # The folder's own path is free of links already.
        target = f"{target}/{part}"
        target = os.path.realpath(target) if os.path.islink(target) else target
    if not target.startswith(folder + os.sep):
        raise _absent()
    return target


@router.get("/tiles/{slide_id}/{path:path}", response_class=Response)
def read_tile(request: Request, slide_id: int, path: str) -> Response:
    """A slide as a Zoomify folder: `ImageProperties.xml` and `TileGroupG/T-C-R.jpg`."""
    if not _TILE.fullmatch(path) and path not in (PROPERTIES, THUMBNAIL):
        raise _absent()
    return _tile(request, request.app.state.locations.of(Slide, slide_id), path)


class TileLane:
    """Answers for tiles on a local disk ahead of the router, in a fraction of its time.

    All else goes on to the routes, as does a tile whose slide has to be looked up first.
    """

    _PATH = re.compile(rf"/tiles/([0-9]{{1,9}})/({_TILE.pattern})")

    def __init__(self, app: ASGIApp, locations: Locations) -> None:
        self.app, self.locations = app, locations

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self.app
        if scope.get("method") == "GET" and (asked := self._PATH.fullmatch(scope["path"])):
            folder = self.locations.remembered(Slide, int(asked[1]))
            if folder and urls.is_local(folder):
                with suppress(HTTPException):
                    answer = _tile(Request(scope), folder, asked[2])
        await answer(scope, receive, send)


def _tile(request: Request, folder: str, path: str) -> Response:
    try:
        data = storage.read(_inside(folder, path))
    except (FileNotFoundError, IsADirectoryError):
        raise _absent() from None
    kind = "application/xml" if path == PROPERTIES else "image/jpeg"
    # An adopted folder's XML is not ours, and a browser would run scripts in it.
    headers = {**_FILE_HEADERS, "Content-Security-Policy": "sandbox"}
    headers["ETag"] = f'"{len(data):x}-{zlib.crc32(data):x}"'
    if request.headers.get("if-none-match") == headers["ETag"]:
        return Response(None, 304, headers)
    return Response(data, 200, headers, kind)


@router.get("/files/{dataset_id}/{path:path}", response_class=Response)
@router.head("/files/{dataset_id}/{path:path}", include_in_schema=False)
def read_file(request: Request, dataset_id: int, path: str) -> Response:
    """Any file of a job's `public/` folder, whole or by a range of bytes."""
    url = _inside(request.app.state.locations.of(Dataset, dataset_id), path)
    if not urls.is_local(url):
        return _relayed(url, request)
    try:
        facts = os.stat(url)
    except OSError:
        raise _absent() from None
    if not stat.S_ISREG(facts.st_mode):
        raise _absent()
    return FileResponse(url, headers=_FILE_HEADERS, stat_result=facts)


def _relayed(url: str, request: Request) -> Response:
    try:
        entry = storage.stat(url)
    except FileNotFoundError:
        raise _absent() from None
    if entry.is_folder:
        raise _absent()
    start, stop, headers = 0, entry.size, {**_FILE_HEADERS, "Accept-Ranges": "bytes"}
    asked = re.fullmatch(r"bytes=(\d{1,18})-(\d{0,18})", request.headers.get("range", ""))
    if asked:
        start, stop = int(asked[1]), min(int(asked[2] or stop) + 1, stop)
        if start >= stop:
            return Response(None, 416, {"Content-Range": f"bytes */{entry.size}"})
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{entry.size}"
    headers["Content-Length"] = str(stop - start)

    def pieces() -> Iterator[bytes]:
        for first in range(start, stop if request.method == "GET" else start, _PIECE_BYTES):
            yield storage.read(url, first, min(first + _PIECE_BYTES, stop))

    kind = mimetypes.guess_type(url)[0] or "application/octet-stream"
    return StreamingResponse(pieces(), 206 if asked else 200, headers, kind)


@router.get("/volumes/{volume_id}", response_class=RedirectResponse)
def open_volume(request: Request, db: Db, volume_id: int) -> Response:
    """Leads to a volume or to tracts in Neuroglancer."""
    volume = found(db, Volume, volume_id)
    folder = addresses.dataset_address(volume.dataset)
    public = folder if volume.dataset.base_url else str(request.base_url).rstrip("/") + folder
    layers = [Layer.model_validate(layer) for layer in volume.scene["layers"]]
    state = viewer.view_state(View.model_validate(volume.scene["view"]), layers, public)
    if volume.kind == "tracts":
        state["layout"] = "3d"
    return RedirectResponse(viewer.view_link(state, addresses.NEUROGLANCER.rstrip("/")), 303)


_client_files = cache(viewer.client_files)


@router.get(addresses.NEUROGLANCER + "{name:path}", include_in_schema=False)
def read_neuroglancer(name: str) -> Response:
    if name in ("", "index.html"):
        return HTMLResponse(viewer.client_page())
    if name not in _client_files():
        raise _absent()
    return FileResponse(_client_files()[name])
