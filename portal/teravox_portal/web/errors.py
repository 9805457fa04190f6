"""Error responses: a page for a browser, `{"detail": …}` otherwise."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm.exc import StaleDataError
from starlette.exceptions import HTTPException

from teravox.errors import InputError
from teravox_portal.web.pages import page

_CONFLICT = "Someone else changed this in the meantime. Look at their version, then try again."


def _status_and_detail(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        problems = [f"{'.'.join(map(str, e['loc'][1:]))}: {e['msg']}" for e in error.errors()[:5]]
        return 422, "; ".join(problems)
    return (422, str(error)) if isinstance(error, InputError) else (409, _CONFLICT)


async def _error_response(request: Request, error: Exception) -> Response:
    status, detail = _status_and_detail(error)
    detail = detail.encode(errors="replace").decode()
    wants_page = "text/html" in request.headers.get("accept", "")
    if wants_page and not request.scope["path"].startswith("/api/"):
        return page(request, "web/templates/error.html", status, code=status, detail=detail)
    return JSONResponse({"detail": detail}, status)


def add_error_handlers(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, InputError, StaleDataError, IntegrityError):
        app.add_exception_handler(kind, _error_response)
