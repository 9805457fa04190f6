import math
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

import typer

from teravox import storage, urls
from teravox.arrays import Float64
from teravox.errors import InputError
from teravox.volumes.settings import checked_orientation
from teravox_orchestrator.commands.options import Overwrite
from teravox_orchestrator.commands.targets import replacing
from teravox_orchestrator.jobs.job import output_of
from teravox_orchestrator.resources import format_bytes

if TYPE_CHECKING:
    from teravox.publishing.files.cutouts import Cutout, Level

_LARGEST_BYTES = 20 * 10**9
_NOT_IN_ATLAS_SPACE = ("volume", "sample")


def command(
    source: Annotated[
        str, typer.Argument(help="A job file, its output, or the URL of public/ or of a volume.")
    ],
    file: Annotated[str, typer.Argument(help="What to write: .tif, .nii, .nii.gz or .nrrd.")],
    volume: Annotated[
        str | None, typer.Option(help="A folder of public/. By default registered, or else volume.")
    ] = None,
    level: Annotated[int, typer.Option(min=0, help="Each level doubles the voxel size.")] = 0,
    box: Annotated[
        str | None,
        typer.Option(metavar="X0,Y0,Z0,X1,Y1,Z1", help="Voxels of level 0, without the ends."),
    ] = None,
    region: Annotated[
        str | None, typer.Option(help="An atlas region's name, acronym or id.")
    ] = None,
    mask: Annotated[bool, typer.Option("--mask", help="Zero what is outside the region.")] = False,
    normal: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Cut one plane, across this direction.")
    ] = None,
    point: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="A voxel of level 0 in it. By default the middle."),
    ] = None,
    mm: Annotated[bool, typer.Option("--mm", help="--box and --point are millimetres.")] = False,
    orientation: Annotated[
        str | None, typer.Option(help="The volume's, such as PIR, for the NIfTI or NRRD header.")
    ] = None,
    large: Annotated[bool, typer.Option("--large", help="Allow more than 20 GB.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Download a box, a region or an oblique plane of a published volume."""
    from teravox.atlas.files import find_region
    from teravox.publishing.files import open_precomputed
    from teravox.publishing.files.cutouts import Level, RegionMask

    if box and region:
        raise InputError("Give --box or --region, not both.")
    if mask and (normal or not region):
        raise InputError("--mask needs --region, and does not go with --normal.")
    if point and not normal:
        raise InputError("--point needs --normal, the direction across the plane.")
    source = source.removeprefix("precomputed://").removesuffix("/index.html")
    url = _volume_url(source, volume)
    chosen, public = Level(open_precomputed(url), level), urls.parent(url)
    bounds_um = _places_um(chosen, "--box", box, mm) if box else chosen.bounds_um.copy()
    point_um, only = bounds_um.mean(axis=0), None
    if region:
        if urls.name(url).startswith(_NOT_IN_ATLAS_SPACE):
            raise InputError(f"{url} is not in atlas space. Use --volume registered with --region.")
        found = find_region(public, region)
        bounds_um[:], point_um[:] = found.box_um, found.point_um
        only = RegionMask(open_precomputed(f"{public}/annotation"), found.ids) if mask else None
    if point:
        point_um = _places_um(chosen, "--point", point, mm)[0]
    if normal:
        cutout = chosen.plane(point_um, _numbers("--normal", normal, 3), bounds_um)
    else:
        cutout = chosen.box(bounds_um, only)
    with replacing(urls.absolute(file), overwrite, source, inputs=[url]):
        _save(_oriented(cutout, orientation) if orientation else cutout, file, large)


def _volume_url(source: str, volume: str | None) -> str:
    url = urls.absolute(source)
    if volume is None and _has_info(url):
        return url
    names = [volume] if volume else ["registered", "volume"]
    folders = [url, f"{url}/public"]
    if url.lower().endswith(".toml") or (urls.is_local(url) and storage.exists(f"{url}/job.toml")):
        folders = [f"{output_of(url)}/public"]
    for found in (f"{folder}/{name}" for folder in folders for name in names):
        if _has_info(found):
            return found
    raise InputError(
        f"{source}: no finished {' or '.join(names)} is published there. Run the job first, or "
        "name another folder of public/ with --volume."
    )


def _has_info(url: str) -> bool:
    try:
        return bool(storage.read(f"{url}/info"))
    except (FileNotFoundError, PermissionError):  # a bucket hides from strangers what it lacks
        return False


def _numbers(flag: str, text: str, count: int) -> list[float]:
    try:
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag} {text}: give {count} numbers with commas between them.")
    return numbers


def _places_um(level: "Level", flag: str, text: str, in_mm: bool) -> "Float64":
    """From the outer corner. A box of voxels runs between their corners; all else is centres."""
    import numpy as np

    places = np.reshape(_numbers(flag, text, 6 if flag == "--box" else 3), (-1, 3))
    size_um = np.array(level.volume.grids[0].voxel_size_um)
    voxels = 1000 * places / size_um if in_mm else places
    places_um: Float64 = (voxels + 0.5 * (in_mm or flag == "--point")) * size_um
    return places_um


def _oriented(cutout: "Cutout", letters: str) -> "Cutout":
    from teravox.volumes.orientation import axes_of

    try:
        to_ras = axes_of(checked_orientation(letters))
    except ValueError as error:
        raise InputError(f"--orientation: {error}.") from None
    return replace(cutout, heading=replace(cutout.heading, to_ras=to_ras))


def _save(cutout: "Cutout", file: str, large: bool) -> None:
    from teravox.volumes.files.writers import write_volume

    grid = cutout.heading.grid
    size, size_bytes = " × ".join(map(str, grid.size)), grid.voxels * cutout.heading.dtype.itemsize
    if size_bytes > _LARGEST_BYTES and not large:
        raise InputError(
            f"The cutout would be {size} voxels, {format_bytes(size_bytes)}. Give a smaller "
            "--box, a higher --level, or --large."
        )
    write_volume(urls.absolute(file), cutout.heading, cutout.slabs)
    print(f"{file}: {size} voxels of {' × '.join(f'{um:g}' for um in grid.voxel_size_um)} µm")
