"""The portal as an ASGI application."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles
from sqlalchemy import Engine

from teravox_portal import anchoring, pages, published
from teravox_portal.api import datasets, labels, session, terms
from teravox_portal.gate import Gate
from teravox_portal.refusals import explain_errors


def create_app(engine: Engine, private: bool = False) -> FastAPI:
    """The portal on a catalogue from `open_database`. If `private`, reading needs a login too."""
    # FastAPI's own documentation pages load from a CDN, so /api is a page of ours.
    app = FastAPI(title="Teravox portal", version=version("teravox"), docs_url=None, redoc_url=None)
    app.state.engine = engine
    app.state.guesses = session.Guesses()
    app.state.locations = published.Locations(engine)
    app.add_middleware(published.TileLane, locations=app.state.locations)
    # The middleware that is added last is passed first.
    app.add_middleware(Gate, engine=engine, private=private)
    explain_errors(app)
    anchoring.install(app)
    for routes in (published, datasets, labels, terms, session, pages):
        app.include_router(routes.router)
    app.mount("/static", StaticFiles(directory=pages.STATIC))
    return app
