"""The stages of a registration, and what can be refused before it starts."""

import math

import numpy as np

from teravox.atlas.files import read_ontology
from teravox.atlas.files.images import corners_mm
from teravox.atlas.planned import PlannedAtlas, format_mm
from teravox.errors import InputError
from teravox.registration.files.user_inputs import read_landmarks, read_start
from teravox.registration.landmarks import Landmarks
from teravox.registration.pose import check_scale, scale_of
from teravox.registration.recipe import Recipe
from teravox.registration.search import recipes_to_try
from teravox.registration.settings import RefineSettings, RegistrationSettings
from teravox.registration.stages.fit import (
    BYTES_PER_VOXEL,
    Fit,
    FitInputs,
    SearchWeights,
    TransformStage,
)
from teravox.registration.stages.locate import Alignment, Locate
from teravox.registration.stages.refine import Refine
from teravox.stage import Draft
from teravox.volumes import PlannedVolume, VoxelGrid
from teravox.volumes.files import VolumeFile, inspect_volume, read_volume
from teravox.volumes.orientation import is_right_handed, rotation_between

_CHECKED_VOXELS = 2**25
"""A mask up to this size is read while planning."""
_MIN_SEARCH_LANDMARKS = 8
_MAX_REFINED_VOXELS = 2**24


def plan_registration(
    draft: Draft, volume: PlannedVolume, atlas: PlannedAtlas, settings: RegistrationSettings
) -> tuple[TransformStage, FitInputs]:
    if not atlas.template:
        raise InputError("A registration needs atlas.template. Set it, or give transform.elastix.")
    _require_similar_sizes(volume, atlas)
    landmarks = None
    if settings.landmarks:
        landmarks = read_landmarks(settings.landmarks, atlas.grid, volume)
    locate = _locate(draft, volume, atlas.images, settings, landmarks)
    subject = FitInputs(located=draft.add(locate, "Finding the brain").located, landmarks=landmarks)
    recipe = _recipe(draft, volume, atlas, settings)
    fixed = VoxelGrid(shape=atlas.grid.shape, voxel_size_um=atlas.grid.voxel_size_um)
    search_folder = None
    if settings.search and landmarks:
        if len(landmarks.names) < _MIN_SEARCH_LANDMARKS:
            raise InputError(
                f"registration.search needs {_MIN_SEARCH_LANDMARKS} landmarks or more to split "
                f"in two, and there are {len(landmarks.names)}. Add some, or leave it out."
            )
        recipes = tuple(_checked_spacing(r, atlas) for r in recipes_to_try(recipe, settings.search))
        search_folder = draft.add(
            SearchWeights(output=draft.output, subject=subject, recipes=recipes)
        ).folder
    fit = Fit(
        output=draft.output,
        fixed=fixed,
        subject=subject,
        recipe=recipe,
        search_folder=search_folder,
    )
    draft.add(fit)
    if not settings.refine:
        return fit, subject
    for place in settings.refine:
        _check_refinement(place, atlas, recipe)
    refine = Refine(
        output=draft.output,
        fixed=fixed,
        subject=subject,
        atlas=atlas,
        fit_folder=fit.folder,
        places=settings.refine,
        most_voxels=min(_MAX_REFINED_VOXELS, draft.task_bytes // BYTES_PER_VOXEL),
    )
    return draft.add(refine), subject


def _require_similar_sizes(volume: PlannedVolume, atlas: PlannedAtlas) -> None:
    extent_um = np.array(volume.extent_um)
    ratio = float(np.cbrt(extent_um.prod() / np.prod(atlas.grid.extent_um)))
    if not 0.25 < ratio < 6:
        times = f"{ratio:,.0f} times larger" if ratio > 1 else f"{1 / ratio:,.0f} times smaller"
        raise InputError(
            f"The sample spans {format_mm(extent_um)} and the atlas "
            f"{format_mm(atlas.grid.extent_um)}, so the sample is about {times} in scale. Check "
            "the voxel size of each: voxel_size_um and pixel_size_um are in micrometres, and "
            "override the files' units."
        )


def _locate(
    draft: Draft,
    volume: PlannedVolume,
    atlas: PlannedAtlas,
    settings: RegistrationSettings,
    landmarks: Landmarks | None,
) -> Locate:
    grid, start, turn = atlas.grid, None, None
    own = volume.orientation or volume.header_orientation
    mirrored = is_right_handed(own) != is_right_handed(grid.stated_orientation)
    if volume.orientation and grid.orientation:
        turn = rotation_between(grid.orientation, volume.orientation).tolist()
    if settings.start:
        start = read_start(settings.start, settings.start_unit_um, grid, volume)
        check_scale(scale_of(start), f"{settings.start}: the brain that it aligns")
        if (np.linalg.det(start.matrix) < 0) != mirrored:
            raise InputError(
                f"{settings.start} {'does not mirror' if mirrored else 'mirrors'} the brain, "
                "against what the orientations say, which would swap left and right. Align again "
                "with no flip, or give the sample's true orientation."
            )
    if landmarks and settings.landmarks:
        landmarks.check(mirrored, str(settings.landmarks.pairs or settings.landmarks.sample))
        start = start or landmarks.similarity(mirrored)
    return Locate(
        output=draft.output,
        volume=volume.stored,
        atlas=atlas,
        mirrored=mirrored,
        turn=turn,
        start=Alignment.of(start) if start else None,
        mask=_mask(settings.mask, volume) if settings.mask else None,
    )


def _mask(url: str, volume: PlannedVolume) -> VolumeFile:
    file = inspect_volume(url)
    coarser = np.divide(volume.shape, file.shape) * volume.voxel_size_um[::-1]
    in_proportion = any(
        np.ptp(np.log(steps)) < 0.1 for steps in (coarser, np.divide(volume.shape, file.shape))
    )
    stated = file.voxel_size_um and np.allclose(coarser[::-1], file.voxel_size_um, rtol=0.1)
    if not (in_proportion or stated):
        raise InputError(
            f"{url} has {' × '.join(map(str, file.shape[::-1]))} voxels and the sample "
            f"{' × '.join(map(str, volume.size))}. Give a mask of the whole sample, binned or not."
        )
    if math.prod(file.shape) <= _CHECKED_VOXELS:
        mask = read_volume(url)[0]
        if not mask.any() or mask.all():
            raise InputError(
                f"{url}: the mask is {'full' if mask.any() else 'empty'}. Give one that is zero "
                "only outside the brain, or leave it out to have the brain found."
            )
    return file


def _recipe(
    draft: Draft, volume: PlannedVolume, atlas: PlannedAtlas, settings: RegistrationSettings
) -> Recipe:
    unit_um, finest_um = atlas.expected_unit_um, min(atlas.grid.voxel_size_um)

    def needed_bytes(voxel_um: float) -> int:
        return BYTES_PER_VOXEL * atlas.grid.resampled((voxel_um,) * 3).voxels

    voxel_um = settings.voxel_size_um
    if voxel_um is None:
        # Half a unit, unless the sample or the template has no such detail.
        wanted_um = np.clip(min(volume.voxel_size_um), unit_um / 2, unit_um)
        voxel_um = finest_um * max(1, round(wanted_um / finest_um))
        while needed_bytes(voxel_um) > draft.task_bytes and voxel_um < 2 * unit_um:
            voxel_um += finest_um
    elif voxel_um > max(4 * unit_um, finest_um):
        raise InputError(
            f"registration.voxel_size_um is too coarse. Give {4 * unit_um:.0f} or less."
        )
    draft.require(needed_bytes(voxel_um), f"Registering in voxels of {voxel_um:g} µm")
    spacing_um = float(f"{max(4 * unit_um, min(8 * voxel_um, 8 * unit_um), 4 * voxel_um):.2g}")
    recipe = Recipe(
        voxel_size_um=voxel_um,
        grid_spacing_um=(settings.grid_spacing_um or spacing_um) if settings.deformable else None,
        **{key: value for key, value in settings if key.endswith("_weight")},
    )
    return _checked_spacing(recipe, atlas)


def _checked_spacing(recipe: Recipe, atlas: PlannedAtlas) -> Recipe:
    min_um, max_um = 2 * recipe.voxel_size_um, max(atlas.grid.extent_um)
    if recipe.grid_spacing_um and not min_um <= recipe.grid_spacing_um <= max_um:
        raise InputError(
            f"A grid_spacing_um of {recipe.grid_spacing_um:g} does not suit voxels of "
            f"{recipe.voxel_size_um:g} µm. Give micrometres from {min_um:g} to {max_um:g}."
        )
    return recipe


def _check_refinement(place: RefineSettings, atlas: PlannedAtlas, recipe: Recipe) -> None:
    voxel_um = place.voxel_size_um or max(recipe.voxel_size_um / 2, min(atlas.grid.voxel_size_um))
    _checked_spacing(Recipe(voxel_size_um=voxel_um, grid_spacing_um=place.grid_spacing_um), atlas)
    if place.box_mm:
        if not np.ptp(np.clip(place.box_mm, *corners_mm(atlas.grid)), axis=0).all():
            raise InputError(
                f"registration.refine: the box {list(map(list, place.box_mm))} lies outside the "
                f"atlas, which spans {format_mm(atlas.grid.extent_um)}. Give millimetres in it."
            )
    elif not atlas.annotation:
        raise InputError(
            "registration.refine names a region. Set atlas.annotation, or give box_mm."
        )
    elif atlas.ontology_url:
        read_ontology(atlas).find(str(place.region))
