"""An atlas's images and ontology: described while planning, and read in tasks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from teravox import storage
from teravox.atlas.files import brainglobe
from teravox.atlas.files.ontologies import read_ontology_file
from teravox.atlas.ontology import Ontology, Region, colour_for
from teravox.atlas.planned import AtlasImage, PlannedAtlas, Role, allen_orientation
from teravox.atlas.regions import region_ids
from teravox.atlas.settings import AtlasSettings
from teravox.errors import InputError
from teravox.volumes import VoxelGrid
from teravox.volumes.files import inspect_volume, read_volume
from teravox.volumes.orientation import rotation_between


def describe_atlas(settings: AtlasSettings) -> PlannedAtlas:
    """Describe an atlas from its headers, and check its ontology, without reading a voxel.

    Args:
        settings: The `[atlas]` table: a BrainGlobe name, or the URLs of files.

    Returns:
        The grids (voxel sizes in µm), orientations and fingerprints that the readers below take.

    Raises:
        InputError: If a file is missing, damaged or states no voxel size.
    """
    if settings.name:
        named = brainglobe.describe(settings.name.lower())
        stated = settings.model_dump(include={"orientation", "voxel_size_um"}, exclude_none=True)
        grid = named.grid.model_copy(update=stated)
        return named.model_copy(update={"template": grid, "annotation": grid})
    main_url = settings.template or settings.annotation
    assert main_url is not None
    main = _describe_main_image(main_url, settings)
    annotation = main if settings.annotation else None
    if settings.template and settings.annotation:
        annotation = describe_atlas_image(settings.annotation, main)
    if settings.ontology:
        read_ontology_file(settings.ontology)
    volumes = [inspect_volume(url) for url in (settings.template, settings.annotation) if url]
    ontology_fingerprint = storage.fingerprint([settings.ontology]) if settings.ontology else ""
    return PlannedAtlas(
        template=main if settings.template else None,
        annotation=annotation,
        ontology_url=settings.ontology,
        fingerprint=" ".join(volume.fingerprint for volume in volumes),
        ontology_fingerprint=ontology_fingerprint,
    )


def _describe_main_image(url: str, settings: AtlasSettings) -> AtlasImage:
    file = inspect_volume(url)
    voxel_size_um = settings.voxel_size_um or file.voxel_size_um
    if voxel_size_um is None:
        raise InputError(f"{url} does not state its voxel size. Set atlas.voxel_size_um.")
    grid = VoxelGrid(shape=file.shape, voxel_size_um=voxel_size_um)
    # Allen's headers say LPS, which is what ITK writes when it knows nothing.
    known = allen_orientation(grid) if file.orientation in (None, "LPS") else None
    return AtlasImage(
        **grid.model_dump(),
        url=url,
        orientation=settings.orientation or known,
        header_orientation=file.orientation,
        placement=file.placement,
    )


def describe_atlas_image(url: str, main: AtlasImage) -> AtlasImage:
    """Describe a further image that covers the same box as an atlas, in voxels of any size.

    Args:
        url: A volume in any format that `[volume]` reads.
        main: The image that defines the atlas's space, usually `atlas.grid`.

    Returns:
        The image's grid, with voxel sizes in µm.

    Raises:
        InputError: If it does not cover the same box.
    """
    file = inspect_volume(url)
    size = np.array(file.shape[::-1])
    ratios = size / main.size
    if file.voxel_size_um and main.orientation:
        grid = VoxelGrid(shape=file.shape, voxel_size_um=file.voxel_size_um)
        layout = allen_orientation(grid)
        if layout and layout != allen_orientation(main):
            extent_um = np.abs(rotation_between(main.orientation, layout)) @ main.extent_um
            if np.allclose(extent_um, size * grid.voxel_size_um):
                return AtlasImage(**grid.model_dump(), url=url, orientation=layout)
    if np.allclose(ratios, ratios[0]):
        voxel_size_um = tuple((main.voxel_size_um / ratios).tolist())
        return main.model_copy(
            update={"url": url, "shape": file.shape, "voxel_size_um": voxel_size_um}
        )
    stated = file.voxel_size_um
    if (
        stated
        and (np.abs(size * stated - main.extent_um) < np.maximum(stated, main.voxel_size_um)).all()
    ):
        return main.model_copy(update={"url": url, "shape": file.shape, "voxel_size_um": stated})
    raise InputError(
        f"{url} has {' × '.join(map(str, size))} voxels and {main.url or 'the atlas'} has "
        f"{' × '.join(map(str, main.size))}, so they do not cover the same box. Give files of one "
        "atlas, with their axes in the same order."
    )


def read_template(atlas: PlannedAtlas) -> NDArray[Any]:
    """Read an atlas's template into memory.

    Args:
        atlas: The result of `describe_atlas`.

    Returns:
        Grey values (z, y, x) on the grid `atlas.template`, in the file's own units.
    """
    return _read(atlas, "template")


def read_annotation(atlas: PlannedAtlas) -> NDArray[np.uint32]:
    """Read an atlas's annotation into memory.

    Args:
        atlas: The result of `describe_atlas`.

    Returns:
        Region ids (z, y, x) on the grid `atlas.annotation`; 0 is outside the brain.
    """
    ids = _read(atlas, "annotation")
    if ids.dtype.kind != "u" or ids.dtype.itemsize > 4:
        whole = ids.dtype.kind != "f" or all((plane == np.rint(plane)).all() for plane in ids)
        if not (whole and ids.min() >= 0 and ids.max() < 2**32):
            raise InputError(
                f"{annotation_name(atlas)} holds values that are no region ids. Give the "
                "atlas's labels, as whole numbers from 0 to 4,294,967,295."
            )
    return ids.astype(np.uint32, copy=False)


def _read(atlas: PlannedAtlas, role: Role) -> NDArray[Any]:
    image: AtlasImage | None = getattr(atlas, role)
    if image is None:
        raise InputError(f"This job needs the atlas's {role}. Set atlas.{role}.")
    data = read_volume(image.url)[0] if image.url else brainglobe.read_image(str(atlas.name), role)
    if data.shape != image.shape:
        raise InputError(
            f"{image.url or atlas.name}: the {role} has another size than when the job was "
            "planned. Start the job again."
        )
    return data


def annotation_name(atlas: PlannedAtlas) -> str:
    return (atlas.annotation and atlas.annotation.url) or f"the annotation of {atlas.name}"


def read_ontology(atlas: PlannedAtlas, annotation: NDArray[np.uint32] | None = None) -> Ontology:
    """Read the names, colours and hierarchy of an atlas's regions.

    Args:
        atlas: The result of `describe_atlas`.
        annotation: Region ids that the ontology must list, as from `read_annotation`.

    Returns:
        The ontology. If the atlas has none, the annotation's regions are named by their ids.
    """
    ids = [] if annotation is None else region_ids(annotation).tolist()
    if atlas.name:
        ontology = brainglobe.read_ontology(atlas.name)
    elif atlas.ontology_url:
        ontology = read_ontology_file(atlas.ontology_url)
    else:
        return Ontology(Region(id, f"Region {id}", rgb=colour_for(id)) for id in ids if id)
    ontology.require(ids, annotation_name(atlas))
    return ontology
