"""The portal as an ASGI application."""

from importlib.metadata import version
from pathlib import Path

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles
from sqlalchemy import Engine

from teravox_portal.api import session
from teravox_portal.gate import Gate
from teravox_portal.refusals import explain_errors

_STATIC = Path(__file__).parent / "static"


def create_app(engine: Engine, private: bool = False) -> FastAPI:
    """The portal on a catalogue from `open_database`. If `private`, reading needs a login too."""
    # FastAPI's own documentation pages load from a CDN, so /api is a page of ours.
    app = FastAPI(title="Teravox portal", version=version("teravox"), docs_url=None, redoc_url=None)
    app.state.engine = engine
    app.state.guesses = session.Guesses()
    app.add_middleware(Gate, engine=engine, private=private)
    explain_errors(app)
    for routes in (session,):
        app.include_router(routes.router)
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app
