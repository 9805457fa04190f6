"""A folder over HTTP, with the byte ranges that sharded volumes are read by."""

import errno
import os
import socket

import uvicorn
from starlette.middleware.cors import CORSMiddleware
from starlette.middleware.exceptions import ExceptionMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.responses import Response
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Scope

from teravox.errors import InputError

LOOPBACK = "127.0.0.1"


class _Files(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["Cache-Control"] = "no-cache"  # a rerun replaces files under their names
        return response


def folder_app(folder: str, host: str = LOOPBACK, origins: tuple[str, ...] = ()) -> ASGIApp:
    """Only pages from `origins` may read it, so a website cannot look at unpublished data."""
    app: ASGIApp = _Files(directory=os.path.realpath(folder), html=True)
    app = ExceptionMiddleware(app)
    app = CORSMiddleware(
        app, allow_origins=origins, allow_headers=["Range"], expose_headers=["Content-Range"]
    )
    return TrustedHostMiddleware(app, [LOOPBACK, "localhost"]) if host == LOOPBACK else app


def listen(host: str, port: int, or_any: bool = False) -> socket.socket:
    try:
        return socket.create_server((host, port))
    except OSError as error:
        if or_any and error.errno == errno.EADDRINUSE:
            return socket.create_server((host, 0))
        raise InputError(
            f"Cannot listen on {host}:{port}: {error.strerror}. Try another."
        ) from None


def server_of(app: ASGIApp) -> uvicorn.Server:
    """Call `.run([listener])`, and set `.should_exit` to end it."""
    config = uvicorn.Config(app, log_level="warning", lifespan="off", timeout_graceful_shutdown=1)
    return uvicorn.Server(config)
