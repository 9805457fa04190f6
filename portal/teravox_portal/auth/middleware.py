"""Authentication in front of all routes, so that none can take a write without credentials."""

from urllib.parse import quote

from sqlalchemy import Engine
from sqlalchemy.orm import Session
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from teravox_portal.auth.accounts import token_owner

COOKIE = "teravox_session"
MAX_BODY_BYTES = 64 * 2**20
_MAX_ANONYMOUS_BYTES = 4096
_READ_METHODS = ("GET", "HEAD")
_LOGIN_PATHS = ("/login", "/api/session")
_FILE_PREFIXES = ("/tiles/", "/files/", "/v/")


class AuthMiddleware:
    """Sets `request.state.user`, refuses unauthorised requests and limits the body's size."""

    def __init__(self, app: ASGIApp, engine: Engine, private: bool) -> None:
        self.app, self.engine, self.private = app, engine, private

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        request = Request(scope)
        path, reading = scope["path"], scope["method"] in _READ_METHODS
        is_public = path.startswith(_FILE_PREFIXES) and not self.private
        if reading and (is_public or path.startswith("/static/")):
            request.state.user = None
            return await self.app(scope, receive, send)
        secret = _secret_of(request)
        user = await run_in_threadpool(self._token_owner, secret) if secret else None
        request.state.user = user
        if user is None and (self.private or not reading) and path not in _LOGIN_PATHS:
            return await _unauthorised(request)(scope, receive, send)
        limit_bytes = MAX_BODY_BYTES if user else _MAX_ANONYMOUS_BYTES
        return await self.app(scope, _limit_body(receive, limit_bytes), send)

    def _token_owner(self, secret: str) -> str | None:
        with Session(self.engine) as session:
            return token_owner(session, secret)


def _secret_of(request: Request) -> str | None:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return token.strip()
    # Another site can make a browser send the cookie, but not a header of its own choosing.
    if request.method in _READ_METHODS or "x-requested-with" in request.headers:
        return request.cookies.get(COOKIE)
    return None


def _unauthorised(request: Request) -> Response:
    if request.method in _READ_METHODS and "text/html" in request.headers.get("accept", ""):
        return RedirectResponse(f"/login?next={quote(request.scope['path'])}", 303)
    detail = "Log in, or send a token as 'Authorization: Bearer …'."
    return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})


def _limit_body(receive: Receive, limit_bytes: int) -> Receive:
    seen_bytes = 0

    async def counting() -> Message:
        nonlocal seen_bytes
        message = await receive()
        seen_bytes += len(message.get("body", b""))
        if seen_bytes > limit_bytes:
            raise HTTPException(413, f"A request may hold at most {limit_bytes:,} bytes.")
        return message

    return counting
