"""Logging a browser in and out."""

import threading
import time
from collections import deque

from fastapi import APIRouter, HTTPException, Request, Response
from pydantic import BaseModel, Field

from teravox_portal import accounts
from teravox_portal.gate import COOKIE
from teravox_portal.web import Db

router = APIRouter(prefix="/api/session", tags=["Session"])

_LIFETIME_S = 14 * 24 * 3600
_GUESSES, _GUESS_WINDOW_S = 10, 60


class Login(BaseModel):
    name: str = Field(max_length=80, pattern=r"^[^\x00]*$")
    password: str = Field(max_length=1000)


class Who(BaseModel):
    user: str | None


class Guesses:
    """The last minute's failed logins, by name, which slow the guessing of passwords."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, str]] = deque()
        self._lock = threading.Lock()

    def count(self, name: str) -> tuple[float, str]:
        """Note an attempt before it is checked, so that parallel ones count too."""
        with self._lock:
            attempt = (time.monotonic(), name.strip().casefold())
            while self._recent and self._recent[0][0] < attempt[0] - _GUESS_WINDOW_S:
                self._recent.popleft()
            if sum(tried == attempt[1] for _, tried in self._recent) >= _GUESSES:
                raise HTTPException(429, "Too many wrong passwords. Wait a minute.")
            self._recent.append(attempt)
            return attempt

    def forgive(self, attempt: tuple[float, str]) -> None:
        with self._lock:
            if attempt in self._recent:
                self._recent.remove(attempt)


@router.get("")
def who_is_logged_in(request: Request) -> Who:
    return Who(user=request.state.user)


@router.post("")
def log_in(login: Login, request: Request, response: Response, db: Db) -> Who:
    """Sets a cookie. Writes that rely on it must also send an `X-Requested-With` header."""
    attempt = request.app.state.guesses.count(login.name)
    user = accounts.check_password(db, login.name, login.password)
    if user is None:
        raise HTTPException(401, "The name or the password is wrong.")
    request.app.state.guesses.forgive(attempt)
    secret = accounts.issue_token(db, user, accounts.BROWSER, _LIFETIME_S)
    db.commit()
    secure = request.url.scheme == "https"
    response.set_cookie(COOKIE, secret, _LIFETIME_S, httponly=True, samesite="lax", secure=secure)
    return Who(user=user.name)


@router.delete("")
def log_out(request: Request, response: Response, db: Db) -> Who:
    if request.state.user is None:
        raise HTTPException(401, "Nobody is logged in.")
    accounts.revoke_token(db, request.cookies.get(COOKIE, ""))
    db.commit()
    response.delete_cookie(COOKIE)
    return Who(user=None)
