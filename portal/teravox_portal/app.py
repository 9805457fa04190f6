"""The portal as an ASGI application."""

from importlib.metadata import version

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles
from sqlalchemy import Engine

from teravox_portal.anchoring import edit_routes, read_routes
from teravox_portal.anchoring import pages as anchoring_pages
from teravox_portal.auth import routes as auth_routes
from teravox_portal.auth.middleware import AuthMiddleware
from teravox_portal.catalogue import pages as catalogue_pages
from teravox_portal.catalogue import published
from teravox_portal.catalogue import routes as catalogue_routes
from teravox_portal.labels import label_routes, term_routes
from teravox_portal.labels import pages as label_pages
from teravox_portal.web import pages
from teravox_portal.web.errors import add_error_handlers


def create_app(engine: Engine, private: bool = False) -> FastAPI:
    """Build the portal on a catalogue from `open_database`. If `private`, reads need a login."""
    # FastAPI's own documentation pages load from a CDN, so /api is a page of ours.
    app = FastAPI(title="Teravox portal", version=version("teravox"), docs_url=None, redoc_url=None)
    app.state.engine = engine
    app.state.login_limiter = auth_routes.LoginRateLimiter()
    app.state.locations = published.LocationCache(engine)
    app.add_middleware(published.TileFastPath, locations=app.state.locations)
    # The middleware that is added last runs first.
    app.add_middleware(AuthMiddleware, engine=engine, private=private)
    add_error_handlers(app)
    routes = (read_routes, edit_routes, published, catalogue_routes, label_routes, term_routes)
    for module in (*routes, auth_routes, anchoring_pages, catalogue_pages, label_pages, pages):
        app.include_router(module.router)
    app.mount("/anchoring/static", StaticFiles(packages=[("teravox_portal.anchoring", "static")]))
    app.mount("/static", StaticFiles(directory=pages.STATIC))
    return app
