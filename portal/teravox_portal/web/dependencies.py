"""What the routes need of a request: the database, the user, rows by id, and files."""

from collections.abc import Iterator
from typing import Annotated, TypeVar
from urllib.parse import quote

from fastapi import Depends, HTTPException, Request
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from sqlalchemy.orm import Session
from sqlalchemy.orm.exc import StaleDataError

from teravox_portal.db.models import Base

Row = TypeVar("Row", bound=Base)

MAX_ID = 2**31 - 1
_MEDIA_TYPES = {"csv": "text/csv", "geojson": "application/geo+json"}


def _session(request: Request) -> Iterator[Session]:
    with Session(request.app.state.engine, expire_on_commit=False) as session:
        yield session


_BEARER = HTTPBearer(auto_error=False, description="From `teravox portal tokens add`.")


def _current_user(request: Request, _described: Annotated[object, Depends(_BEARER)]) -> str:
    if request.state.user is None:
        raise HTTPException(401, "Log in first.")
    return str(request.state.user)


Db = Annotated[Session, Depends(_session)]
"""A session for one request. A route that writes commits it."""
CurrentUser = Annotated[str, Depends(_current_user)]
"""The user's name. `AuthMiddleware` refuses anonymous writes; this tells OpenAPI so."""


async def _body(request: Request) -> bytes:
    return await request.body()


Upload = Annotated[bytes, Depends(_body)]
"""The request's body as it is, whatever type the client claims for it."""
FILE_BODY = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}
"""Describes an `Upload` in `openapi_extra`."""


def download(data: bytes, name: str) -> Response:
    kind = _MEDIA_TYPES.get(name.rpartition(".")[2], "application/octet-stream")
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(data, headers=headers, media_type=kind)


def get_or_404(session: Session, table: type[Row], row_id: int, version: int | None = None) -> Row:
    """Load a row by id. For an edit, refuse an outdated `version`; the UPDATE checks it again."""
    row = session.get(table, row_id) if 0 < row_id <= MAX_ID else None
    if row is None:
        raise HTTPException(404, f"There is no {table.__name__.lower()} {row_id}.")
    if version is not None and version != getattr(row, "version", None):
        raise StaleDataError
    return row
