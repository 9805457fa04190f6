"""Logging a browser in and out."""

import threading
import time
from collections import deque

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel, Field

from teravox_portal.auth import accounts
from teravox_portal.auth.middleware import COOKIE
from teravox_portal.web.dependencies import Db
from teravox_portal.web.pages import page

router = APIRouter(tags=["Session"])

_LIFETIME_S = 14 * 24 * 3600
_MAX_FAILURES, _WINDOW_S = 10, 60


class Login(BaseModel):
    name: str = Field(max_length=80, pattern=r"^[^\x00]*$")
    password: str = Field(max_length=1000)


class SessionOut(BaseModel):
    user: str | None


class LoginRateLimiter:
    """Limits the failed logins per user name and minute, to slow password guessing."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, str]] = deque()
        self._lock = threading.Lock()

    def record(self, name: str) -> tuple[float, str]:
        """Count an attempt before it is checked, so that parallel attempts count too."""
        with self._lock:
            attempt = (time.monotonic(), name.strip().casefold())
            while self._recent and self._recent[0][0] < attempt[0] - _WINDOW_S:
                self._recent.popleft()
            if sum(tried == attempt[1] for _, tried in self._recent) >= _MAX_FAILURES:
                raise HTTPException(429, "Too many wrong passwords. Wait a minute.")
            self._recent.append(attempt)
            return attempt

    def clear(self, attempt: tuple[float, str]) -> None:
        with self._lock:
            if attempt in self._recent:
                self._recent.remove(attempt)


@router.get("/api/session")
def who_is_logged_in(request: Request) -> SessionOut:
    return SessionOut(user=request.state.user)


@router.post("/api/session")
def log_in(login: Login, request: Request, response: Response, db: Db) -> SessionOut:
    """Set a cookie. Writes that rely on it must also send an `X-Requested-With` header."""
    attempt = request.app.state.login_limiter.record(login.name)
    user = accounts.check_password(db, login.name, login.password)
    if user is None:
        raise HTTPException(401, "The name or the password is wrong.")
    request.app.state.login_limiter.clear(attempt)
    secret = accounts.issue_token(db, user, accounts.BROWSER_PURPOSE, _LIFETIME_S)
    db.commit()
    secure = request.url.scheme == "https"
    response.set_cookie(COOKIE, secret, _LIFETIME_S, httponly=True, samesite="lax", secure=secure)
    return SessionOut(user=user.name)


@router.delete("/api/session")
def log_out(request: Request, response: Response, db: Db) -> SessionOut:
    if request.state.user is None:
        raise HTTPException(401, "Nobody is logged in.")
    accounts.revoke_token(db, request.cookies.get(COOKIE, ""))
    db.commit()
    response.delete_cookie(COOKIE)
    return SessionOut(user=None)


@router.get("/login", include_in_schema=False)
def login_page(request: Request) -> Response:
    return page(request, "auth/templates/login.html")
