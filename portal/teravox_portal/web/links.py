"""The URLs of published files for a browser: in the bucket if it can be read, else here."""

from typing import Any
from urllib.parse import quote

from fastapi import Request

from teravox.reporting.viewer import view_link, view_state
from teravox.summary import Layer, View
from teravox_portal.db.models import Dataset, Slide, Volume

NEUROGLANCER = "/v/viewer/"


def dataset_url(dataset: Dataset, path: str = "") -> str:
    """Return the URL of the job's `public/` folder, or of a path within it."""
    folder = dataset.base_url or f"/files/{dataset.id}"
    return f"{folder}/{quote(path)}" if path else folder


def tiles_url(slide: Slide) -> str:
    """Return the URL of the folder that holds `ImageProperties.xml`."""
    return slide.base_url or f"/tiles/{slide.id}"


def thumbnail_url(slide: Slide) -> str:
    return f"{tiles_url(slide)}/{slide.thumbnail}"


def neuroglancer_url(request: Request, volume: Volume, view: View, **overrides: Any) -> str:
    """Link to a volume's layers in `view`. Neuroglancer takes only absolute sources."""
    origin = "" if volume.dataset.base_url else str(request.base_url).rstrip("/")
    layers = map(Layer.model_validate, volume.scene["layers"])
    state = view_state(view, layers, origin + dataset_url(volume.dataset))
    return view_link(state | overrides, NEUROGLANCER.rstrip("/"))
