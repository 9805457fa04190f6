"""Rendering of pages, and the page that lists the API."""

from itertools import groupby
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

router = APIRouter(include_in_schema=False)

STATIC = Path(__file__).parents[1] / "static"

# Tiles and pictures may lie in any bucket. Scripts come from the portal alone, and never inline.
_PAGE_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src * data: blob:; connect-src *; "
    "style-src 'self' 'unsafe-inline'; worker-src 'self' blob:; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}
templates = Environment(
    loader=PackageLoader("teravox_portal", ""),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
"""Names start at the package: `web/templates/base.html`."""
templates.filters["counted"] = lambda n, noun: f"{n:,} {noun}{'' if n == 1 else 's'}"


def page(request: Request, template: str, status: int = 200, **values: Any) -> HTMLResponse:
    html = templates.get_template(template).render(
        user=request.state.user, path=request.scope["path"], **values
    )
    return HTMLResponse(html, status, _PAGE_HEADERS)


@router.get("/api")
def api_page(request: Request) -> Response:
    routes = [
        {"group": route.get("tags", ["Other"])[0], "method": method.upper(), "path": path, **route}
        for path, methods in request.app.openapi()["paths"].items()
        for method, route in methods.items()
    ]
    routes.sort(key=lambda route: route["group"])
    groups = [(name, list(members)) for name, members in groupby(routes, lambda r: r["group"])]
    return page(request, "web/templates/api.html", groups=groups)
