"""Neuroglancer: its state for a view, links to it, and a client that needs no other server."""

import importlib.metadata
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from teravox.summary import Layer, Summary, View

PUBLIC = "{public}"
"""Stands for the address of `public/`, which the client fills in from its own."""

CLIENT = "v/neuroglancer"
"""Where the client lies in `public/`. It starts only under a path of the form `/v/<name>/`."""

_OURS = Path(__file__).with_name("pages")
_PANEL_PX = 440
_ORDER = ("annotation", "image", "segmentation")


def view_state(view: View, layers: Iterable[Layer], public: str = PUBLIC) -> dict[str, Any]:
    """Three planes through the middle, zoomed to hold the whole volume."""
    sides = zip(view.size, view.voxel_size_um, strict=True)
    longest = max(count * size for count, size in sides) / min(view.voxel_size_um)
    # Images lie on the view's own. Annotations come first: on a slow machine the client can fail
    # to save its state while one of them is still being restored.
    shown = sorted(
        (layer for layer in layers if layer.view == view.name),
        key=lambda layer: (_ORDER.index(layer.type), layer.name != view.name),
    )
    state = {
        "dimensions": {
            axis: [float(f"{size * 1e-6:.12g}"), "m"]
            for axis, size in zip("xyz", view.voxel_size_um, strict=True)
        },
        "position": list(view.position or [count // 2 + 0.5 for count in view.size]),
        "crossSectionScale": round(longest / _PANEL_PX, 4),
        "projectionScale": round(1.6 * longest, 1),
        "crossSectionBackgroundColor": "#000000",
        "showAxisLines": False,
        "layout": "4panel",
        "layers": [
            {
                "type": layer.type,
                "name": layer.name,
                "source": f"precomputed://{PUBLIC}/{quote(layer.path)}",
                **layer.options,
            }
            for layer in shown
        ],
        **view.state,
    }
    return dict(json.loads(json.dumps(state).replace(PUBLIC, json.dumps(public)[1:-1])))


def focused(summary: Summary, path: str, ids: Sequence[int], point_um: Sequence[float]) -> Summary:
    """Only the view with the segmentation at `path`, at a point, with these segments chosen."""
    layer = next(one for one in summary.layers if one.path == path)
    view = next(one for one in summary.views if one.name == layer.view)
    position = tuple(at / size for at, size in zip(point_um, view.voxel_size_um, strict=True))
    options = layer.options | {"segments": [str(number) for number in ids]}
    chosen = layer.model_copy(update={"options": options})
    return Summary(
        views=(view.model_copy(update={"position": position}),),
        layers=tuple(chosen if one is layer else one for one in summary.layers),
    )


def view_link(state: dict[str, Any], client: str) -> str:
    """`client` is the address of the folder that holds Neuroglancer's `index.html`."""
    fragment = quote(json.dumps(state, separators=(",", ":")), safe=":/,")
    return f"{client}/index.html#!{fragment}"


def client_files() -> dict[str, Path]:
    """The files of the client by name, but for `index.html`, which `client_page` gives."""
    files = {
        path.name: path for path in _bundled().iterdir() if path.suffix not in (".map", ".html")
    }
    installed = importlib.metadata.files("neuroglancer") or []
    files |= {f"{one.name}.txt": Path(one.locate()) for one in installed if one.name == "LICENSE"}
    return dict(sorted(files.items())) | {"standalone.js": _OURS / "standalone.js"}


def client_page() -> str:
    page = (_bundled() / "index.html").read_text()
    ours = '<link rel="icon" href="data:,"><script src="standalone.js"></script>'
    return page.replace("<script", f"{ours}<script", 1)


def _bundled() -> Path:
    # Found without importing the package, which would take seconds.
    package = importlib.metadata.distribution("neuroglancer")
    return Path(str(package.locate_file("neuroglancer/static/client")))
