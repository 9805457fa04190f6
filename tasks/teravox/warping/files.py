"""Transforms by URL: our own, and elastix's."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage, urls
from teravox.errors import InputError
from teravox.formats import text
from teravox.volumes import PhysicalPlacement
from teravox.warping.elastix import ElastixChain, ElastixParameters, elastix_chain
from teravox.warping.transforms import Affine, BSpline, Step, Sum, Transform

FORMAT_VERSION = 1


def save_transform(url: str, transform: Transform) -> None:
    storage.write_npz(url, format_version=FORMAT_VERSION, **_flatten(transform, "steps"))


def load_transform(url: str) -> Transform:
    return _transform(_read_versioned(url), "steps")


def save_keep_mask(url: str, mask: NDArray[Any]) -> None:
    """Save the mask of what to warp, at any resolution over the fixed grid's extent."""
    bits = np.packbits(mask.astype(bool))
    storage.write_npz(url, format_version=FORMAT_VERSION, shape=mask.shape, bits=bits)


def load_keep_mask(url: str) -> NDArray[np.bool_]:
    arrays = _read_versioned(url)
    bits = np.unpackbits(arrays["bits"], count=int(arrays["shape"].prod()))
    return bits.reshape(arrays["shape"]).view(bool)


def _read_versioned(url: str) -> dict[str, NDArray[Any]]:
    arrays = storage.read_npz(url)
    if arrays.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{url}: its format is version {arrays.get('format_version')}, and this Teravox reads "
            f"version {FORMAT_VERSION}. Use the Teravox that wrote it."
        )
    return arrays


def _flatten(part: Step | Transform, name: str) -> dict[str, Any]:
    match part:
        case Affine():
            return {f"{name}.matrix": part.matrix, f"{name}.offset": part.offset}
        case Sum():
            return _flatten(part.first, f"{name}.first") | _flatten(part.second, f"{name}.second")
        case BSpline():
            own = {
                f"{name}.{key}": getattr(part, key) for key in ("coefficients", "order", "outside")
            }
            return own | _flatten(part.knots, f"{name}.knots")
        case Transform():
            arrays: dict[str, Any] = {f"{name}.count": len(part.steps)}
            for number, step in enumerate(part.steps):
                arrays |= _flatten(step, f"{name}.{number}")
            return arrays


def _transform(arrays: Mapping[str, Any], name: str) -> Transform:
    return Transform(tuple(_step(arrays, f"{name}.{n}") for n in range(arrays[f"{name}.count"])))


def _affine(arrays: Mapping[str, Any], name: str) -> Affine:
    return Affine(arrays[f"{name}.matrix"], arrays[f"{name}.offset"])


def _step(arrays: Mapping[str, Any], name: str) -> Step:
    if f"{name}.matrix" in arrays:
        return _affine(arrays, name)
    if f"{name}.first.count" in arrays:
        return Sum(_transform(arrays, f"{name}.first"), _transform(arrays, f"{name}.second"))
    order, outside = arrays[f"{name}.order"].item(), arrays[f"{name}.outside"].item()
    return BSpline(arrays[f"{name}.coefficients"], _affine(arrays, f"{name}.knots"), order, outside)


def read_elastix(
    url: str, unit_um: float = 1000, moving: PhysicalPlacement | None = None
) -> ElastixChain:
    """Read the chain that ends in a TransformParameters file. `moving` is from the sample."""
    return elastix_chain([*_chain(url).values()][::-1], unit_um, moving)


def elastix_files(url: str) -> list[str]:
    """List the files of a chain, the initial transform first."""
    return [*_chain(url)][::-1]


def _chain(url: str) -> dict[str, ElastixParameters]:
    if not _is_file(url):
        raise InputError(f"{url}: no such file. Give the last TransformParameters file of elastix.")
    chain: dict[str, ElastixParameters] = {}
    while True:
        chain[url] = ElastixParameters.parse(text.decode(storage.read(url), url), url)
        if (initial := chain[url].initial_file) is None:
            return chain
        found = next(
            (one for one in _candidates(url, initial) if one not in chain and _is_file(one)), None
        )
        if found is None:
            raise InputError(
                f"{url}: its initial transform {initial} is missing, or the chain runs in a "
                "circle. Put that file beside this one."
            )
        url = found


def _candidates(url: str, written: str) -> list[str]:
    """List where an initial transform may lie, if it was named from another folder or machine.

    The more of the written path is found from this folder or one above it, the likelier the file:
    every run of elastix calls its result TransformParameters.0.txt. A copy beside the file goes
    before the original, which a later run may have overwritten.
    """
    parts = [part for part in re.split(r"[\\/]+", written) if part not in ("", ".")]
    folders = [urls.parent(url)]
    while len(folders) < 4 and "/" in folders[-1].partition("://")[2] + folders[-1][:1]:
        folders.append(urls.parent(folders[-1]))
    tails = ["/".join(parts[start:]) for start in range(len(parts))]
    nested = [urls.join(folder, tail) for tail in tails[:-1] for folder in folders]
    beside = [urls.join(folders[0], tail) for tail in tails[-1:]]
    as_written = [written] if written.startswith("/") and urls.is_local(url) else []
    return [urls.absolute(one) for one in (*nested, *beside, *as_written)]


def _is_file(url: str) -> bool:
    try:
        return storage.exists(url) and not storage.is_folder(url)
    except PermissionError:
        return False
