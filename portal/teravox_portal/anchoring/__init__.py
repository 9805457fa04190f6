"""Serial sections in the portal: the anchoring page, and one space for slides and volumes."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from teravox_portal.anchoring import editing, pages, reading
from teravox_portal.anchoring.intake import register_job

__all__ = ["install", "register_job"]


def install(app: FastAPI) -> None:
    app.mount("/anchoring/static", StaticFiles(directory=Path(__file__).parent / "static"))
    for routes in (reading, editing, pages):
        app.include_router(routes.router)
