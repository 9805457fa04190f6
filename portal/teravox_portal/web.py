"""What every route needs: the database, the user, rows by id, and pages."""

from collections.abc import Iterator
from typing import Annotated, Any, TypeVar
from urllib.parse import quote

from fastapi import Depends, HTTPException, Request
from fastapi.responses import HTMLResponse, Response
from fastapi.security import HTTPBearer
from jinja2 import Environment, PackageLoader, StrictUndefined
from sqlalchemy.orm import Session

from teravox_portal.models import Base

Row = TypeVar("Row", bound=Base)

MAX_ID = 2**31 - 1

# Tiles and pictures may lie in any bucket. Scripts come from the portal alone, and never inline.
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src * data: blob:; connect-src *; "
    "style-src 'self' 'unsafe-inline'; worker-src 'self' blob:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}

templates = Environment(
    loader=PackageLoader("teravox_portal", ""),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
"""Names start at the package: `templates/base.html`."""
templates.filters["counted"] = lambda n, noun: f"{n:,} {noun}{'' if n == 1 else 's'}"


def _session(request: Request) -> Iterator[Session]:
    with Session(request.app.state.engine, expire_on_commit=False) as session:
        yield session


_BEARER = HTTPBearer(auto_error=False, description="From `teravox portal tokens add`.")


def _writer(request: Request, _described: Annotated[object, Depends(_BEARER)]) -> str:
    if request.state.user is None:
        raise HTTPException(401, "Log in first.")
    return str(request.state.user)


Db = Annotated[Session, Depends(_session)]
"""A session for one request. A route that writes commits it."""
Writer = Annotated[str, Depends(_writer)]
"""The user's name. The gate refuses strangers' writes; this tells OpenAPI so."""


async def _body(request: Request) -> bytes:
    return await request.body()


Upload = Annotated[bytes, Depends(_body)]
"""The request's body as it is, whatever type the client claims for it."""
FILE_BODY = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}
"""Describes an `Upload` in `openapi_extra`."""


def download(data: bytes, name: str) -> Response:
    kind = "text/csv" if name.endswith(".csv") else "application/geo+json"
    headers = {
        "Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}",
        "X-Content-Type-Options": "nosniff",
    }
    return Response(data, headers=headers, media_type=kind)


def found(session: Session, table: type[Row], row_id: int) -> Row:
    row = session.get(table, row_id) if 0 < row_id <= MAX_ID else None
    if row is None:
        raise HTTPException(404, f"There is no {table.__name__.lower()} {row_id}.")
    return row


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    html = templates.get_template(template).render(
        user=request.state.user, path=request.scope["path"], **values
    )
    return HTMLResponse(html, status, _PAGE_HEADERS)
