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
from teravox.summary import View
from teravox_portal.db.models import Dataset, Slide, Volume
from teravox_portal.web import links
from teravox_portal.web.dependencies import Db, get_or_404

router = APIRouter(tags=["Files"])

_TILE = re.compile(r"TileGroup\d{1,9}/\d{1,2}-\d{1,9}-\d{1,9}\.jpg")
_CHUNK_BYTES = 8 * 2**20
_CACHE_SECONDS = 5
# Browsers ask again each time, as a rerun or another catalogue puts new bytes under old names.
_FILE_HEADERS = {"Cache-Control": "private, no-cache", "X-Content-Type-Options": "nosniff"}


class LocationCache:
    """The folders of slides and datasets, cached briefly so that a tile costs no query."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._known: dict[tuple[type, int], tuple[float, str]] = {}

    def cached(self, table: type[Slide] | type[Dataset], row_id: int) -> str | None:
        until, location = self._known.get((table, row_id), (0.0, None))
        return location if time.monotonic() < until else None

    def of(self, table: type[Slide] | type[Dataset], row_id: int) -> str:
        if (location := self.cached(table, row_id)) is None:
            with Session(self._engine) as session:
                location = self._resolve(session, table, row_id)
            self._known[table, row_id] = time.monotonic() + _CACHE_SECONDS, location
        return location

    @staticmethod
    def _resolve(session: Session, table: type[Slide] | type[Dataset], row_id: int) -> str:
        if table is Dataset:
            location = get_or_404(session, Dataset, row_id).location
        else:
            slide = get_or_404(session, Slide, row_id)
            location = slide.location
            if (public := slide.dataset.location) and urls.is_local(public):
                location = _safe_join(os.path.realpath(public), os.path.relpath(location, public))
        if location is None:
            raise _not_found()
        return os.path.realpath(location) if urls.is_local(location) else location


def _not_found() -> HTTPException:
    return HTTPException(404, "There is no such file.")


def _safe_join(folder: str, path: str) -> str:
    """Join a path to a folder; give 404 if a `..` or a symbolic link leads out of it."""
    if re.search(r"[\x00-\x1f\\]", path) or {"", ".", ".."} & set(path.split("/")):
        raise _not_found()
    if not urls.is_local(folder):
        return f"{folder}/{path}"
    target = folder
    for part in path.split("/"):  # The folder's own path is free of links already.
        target = f"{target}/{part}"
        target = os.path.realpath(target) if os.path.islink(target) else target
    if not target.startswith(folder + os.sep):
        raise _not_found()
    return target


@router.get("/tiles/{slide_id}/{path:path}", response_class=Response)
def read_tile(request: Request, slide_id: int, path: str) -> Response:
    """Serve a slide as a Zoomify folder: `ImageProperties.xml` and `TileGroupG/T-C-R.jpg`."""
    if not _TILE.fullmatch(path) and path not in (PROPERTIES, THUMBNAIL):
        raise _not_found()
    return _tile(request, request.app.state.locations.of(Slide, slide_id), path)


class TileFastPath:
    """Serves tiles from a local disk ahead of the router, in a fraction of its time.

    All else goes on to the routes, as does a tile whose slide has to be looked up first.
    """

    _PATH = re.compile(rf"/tiles/([0-9]{{1,9}})/({_TILE.pattern})")

    def __init__(self, app: ASGIApp, locations: LocationCache) -> None:
        self.app, self.locations = app, locations

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self.app
        if scope.get("method") == "GET" and (asked := self._PATH.fullmatch(scope["path"])):
            folder = self.locations.cached(Slide, int(asked[1]))
            if folder and urls.is_local(folder):
                with suppress(HTTPException):
                    answer = _tile(Request(scope), folder, asked[2])
        await answer(scope, receive, send)


def _tile(request: Request, folder: str, path: str) -> Response:
    try:
        data = storage.read(_safe_join(folder, path))
    except (FileNotFoundError, IsADirectoryError):
        raise _not_found() from None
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
    """Serve any file of a job's `public/` folder, whole or by a range of bytes."""
    url = _safe_join(request.app.state.locations.of(Dataset, dataset_id), path)
    if not urls.is_local(url):
        return _relay(url, request)
    try:
        facts = os.stat(url)
    except OSError:
        raise _not_found() from None
    if not stat.S_ISREG(facts.st_mode):
        raise _not_found()
    return FileResponse(url, headers=_FILE_HEADERS, stat_result=facts)


def _relay(url: str, request: Request) -> Response:
    try:
        entry = storage.stat(url)
    except FileNotFoundError:
        raise _not_found() from None
    if entry.is_folder:
        raise _not_found()
    start, stop, headers = 0, entry.size, {**_FILE_HEADERS, "Accept-Ranges": "bytes"}
    asked = re.fullmatch(r"bytes=(\d{1,18})-(\d{0,18})", request.headers.get("range", ""))
    if asked:
        start, stop = int(asked[1]), min(int(asked[2] or stop) + 1, stop)
        if start >= stop:
            return Response(None, 416, {"Content-Range": f"bytes */{entry.size}"})
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{entry.size}"
    headers["Content-Length"] = str(stop - start)

    def chunks() -> Iterator[bytes]:
        for first in range(start, stop if request.method == "GET" else start, _CHUNK_BYTES):
            yield storage.read(url, first, min(first + _CHUNK_BYTES, stop))

    kind = mimetypes.guess_type(url)[0] or "application/octet-stream"
    return StreamingResponse(chunks(), 206 if asked else 200, headers, kind)


@router.get("/volumes/{volume_id}", response_class=RedirectResponse)
def open_volume(request: Request, db: Db, volume_id: int) -> Response:
    """Redirect to a volume or to tracts in Neuroglancer."""
    volume = get_or_404(db, Volume, volume_id)
    view = View.model_validate(volume.scene["view"])
    overrides = {"layout": "3d"} if volume.kind == "tracts" else {}
    return RedirectResponse(links.neuroglancer_url(request, volume, view, **overrides), 303)


_client_files = cache(viewer.client_files)


@router.get(links.NEUROGLANCER + "{name:path}", include_in_schema=False)
def read_neuroglancer(name: str) -> Response:
    if name in ("", "index.html"):
        return HTMLResponse(viewer.client_page())
    if name not in _client_files():
        raise _not_found()
    return FileResponse(_client_files()[name])
