"""Anisotropic dark-field tomography (Wieczorek et al. 2018): from phase steps to fibre tracts."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from teravox.darkfield.stepping import fit_steps

__all__ = ["fit_steps"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("teravox.darkfield.stepping"), name)
    raise AttributeError(name)
