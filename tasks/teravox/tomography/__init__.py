"""From raw frames to attenuation: preprocessing, alignment, stitching, phase, reconstruction."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from teravox.tomography.reconstruction.gridding import reconstruct

__all__ = ["reconstruct"]


def __getattr__(name: str) -> Any:
    # Reading a job file imports this package, and should not wait for numba.
    if name == "reconstruct":
        from teravox.tomography.reconstruction.gridding import reconstruct

        return reconstruct
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
