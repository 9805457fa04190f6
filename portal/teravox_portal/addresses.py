"""Where a browser finds the files of a row: in the bucket if there is one, or at the portal."""

from urllib.parse import quote

from teravox_portal.models import Dataset, Slide

NEUROGLANCER = "/v/viewer/"


def dataset_address(dataset: Dataset, path: str = "") -> str:
    """Of the job's `public/` folder, or of a path within it."""
    folder = dataset.base_url or f"/files/{dataset.id}"
    return f"{folder}/{quote(path)}" if path else folder


def tiles_address(slide: Slide) -> str:
    """Of the folder that holds `ImageProperties.xml`."""
    return slide.base_url or f"/tiles/{slide.id}"


def thumbnail_address(slide: Slide) -> str:
    return f"{tiles_address(slide)}/{slide.thumbnail}"
