"""Errors as people and scripts read them: a page for a browser, `{"detail": …}` otherwise."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm.exc import StaleDataError
from starlette.exceptions import HTTPException

from teravox.errors import InputError
from teravox_portal.web import page

_CHANGED = "Someone else changed this in the meantime. Look at their version, then try again."


def require_version(stored: int, edited: int) -> None:
    """Refuse an edit of an outdated copy. The UPDATE itself checks the version once more."""
    if stored != edited:
        raise StaleDataError


def _explained(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        faults = [f"{'.'.join(map(str, e['loc'][1:]))}: {e['msg']}" for e in error.errors()[:5]]
        return 422, "; ".join(faults)
    return (422, str(error)) if isinstance(error, InputError) else (409, _CHANGED)


async def _answer(request: Request, error: Exception) -> Response:
    status, detail = _explained(error)
    detail = detail.encode(errors="replace").decode()
    wants_page = "text/html" in request.headers.get("accept", "")
    if wants_page and not request.scope["path"].startswith("/api/"):
        return page(request, "templates/error.html", status, code=status, detail=detail)
    return JSONResponse({"detail": detail}, status)


def explain_errors(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, InputError, StaleDataError, IntegrityError):
        app.add_exception_handler(kind, _answer)
