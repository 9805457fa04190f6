"""The `[publish]` section of a job."""

from typing import Literal

from pydantic import NonNegativeFloat, field_validator

from teravox.settings import Settings


class PublishSettings(Settings):
    volumes: tuple[Literal["volume", "registered"], ...] = ("volume", "registered")
    formats: tuple[Literal["precomputed", "ome-zarr", "tiff"], ...] = ("precomputed",)
    """Precomputed is always written, since the viewer shows it."""
    outside_brain: Literal["keep", "skip"] = "keep"
    """Whether the warped volume is left at zero far from both the atlas's brain and the tissue."""
    margin_um: NonNegativeFloat = 300.0
    """The distance from both beyond which it is left at zero."""
    base_url: str | None = None
    """The address at which browsers will find `public/`."""

    @field_validator("base_url")
    @classmethod
    def _is_web_address(cls, url: str | None) -> str | None:
        if url is not None and not url.lower().startswith(("http://", "https://")):
            raise ValueError("give the address at which browsers find public/, as https://…")
        return url and url.rstrip("/")
