"""The one door of the portal: no route, present or future, takes a write without credentials."""

from urllib.parse import quote

from sqlalchemy import Engine
from sqlalchemy.orm import Session
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teravox_portal.accounts import holder_of

COOKIE = "teravox_session"
MAX_BODY_BYTES = 64 * 2**20
_MAX_STRANGER_BYTES = 4096
_READS = ("GET", "HEAD")
_OPEN_TO_ALL = ("/login", "/api/session")
_FILES = ("/tiles/", "/files/", "/v/")


class Gate:
    """Names the user in `request.state.user`, and turns away those who may not pass."""

    def __init__(self, app: ASGIApp, engine: Engine, private: bool) -> None:
        self.app, self.engine, self.private = app, engine, private

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope)
        path, reading = scope["path"], scope["method"] in _READS
        if reading and (
            path.startswith("/static/") or (path.startswith(_FILES) and not self.private)
        ):
            request.state.user = None
            return await self.app(scope, receive, send)
        secret = _secret_of(request)
        user = await run_in_threadpool(self._holder, secret) if secret else None
        request.state.user = user
        if user is None and (self.private or not reading) and path not in _OPEN_TO_ALL:
            return await _refusal(request)(scope, receive, send)
        limit_bytes = MAX_BODY_BYTES if user else _MAX_STRANGER_BYTES
        return await self.app(scope, _limited(receive, limit_bytes), send)

    def _holder(self, secret: str) -> str | None:
        with Session(self.engine) as session:
            return holder_of(session, secret)


def _secret_of(request: Request) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    # Another site can make a browser send the cookie, but not a header of its own choosing.
    if request.method in _READS or "x-requested-with" in request.headers:
        return request.cookies.get(COOKIE)
    return None


def _refusal(request: Request) -> Response:
    if request.method in _READS and "text/html" in request.headers.get("accept", ""):
        return RedirectResponse(f"/login?next={quote(request.scope['path'])}", 303)
    detail = "Log in, or send a token as 'Authorization: Bearer …'."
    return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})


def _limited(receive: Receive, limit_bytes: int) -> Receive:
    seen_bytes = 0

    async def counting() -> Message:
        nonlocal seen_bytes
        message = await receive()
        seen_bytes += len(message.get("body", b""))
        if seen_bytes > limit_bytes:
            raise HTTPException(413, f"A request may hold at most {limit_bytes:,} bytes.")
        return message

    return counting
