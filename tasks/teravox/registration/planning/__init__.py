"""Planning the stages that map a volume into an atlas's space."""

import importlib.util

import numpy as np

from teravox import storage
from teravox.atlas.files import describe_atlas, read_annotation, read_ontology
from teravox.atlas.planned import PlannedAtlas, format_mm
from teravox.atlas.settings import AtlasSettings
from teravox.atlas.siibra import overlay_matrix
from teravox.atlas.stages.meshes import Meshes
from teravox.errors import InputError
from teravox.publishing.settings import PublishSettings
from teravox.registration.planning.fits import plan_registration
from teravox.registration.settings import RegistrationSettings, TransformSettings
from teravox.registration.stages.fit import FitInputs, GivenTransform, TransformStage
from teravox.registration.stages.labels import PublishAnnotation, SampleAnnotation, SiibraOverlay
from teravox.registration.stages.measure import Measure
from teravox.stage import Draft
from teravox.volumes import PlannedVolume
from teravox.warping.files import elastix_files, read_elastix
from teravox.warping.planning import Warp, plan_warp

_CHECKED_VOXELS = 10**8
"""An annotation up to this size is read while planning. A larger one is checked by its stage."""


def plan_atlas_space(
    draft: Draft,
    volume: PlannedVolume,
    atlas: AtlasSettings | None,
    transform: TransformSettings,
    registration: RegistrationSettings,
    publish: PublishSettings,
) -> None:
    planned = _checked(atlas) if atlas else None
    subject: FitInputs | None = None
    if transform.elastix:
        found = _plan_given(draft, volume, planned, transform, registration)
    else:
        assert planned is not None
        if "unit_um" in transform.model_fields_set:
            raise InputError(
                "transform.unit_um is the unit of transform.elastix. Give both or neither."
            )
        found, subject = plan_registration(draft, volume, planned, registration)
    measure = Measure(
        output=draft.output,
        fixed=found.fixed,
        volume=volume.stored,
        transform_url=found.transform_url,
        atlas=planned,
        located=subject.located if subject else None,
        landmarks=subject.landmarks if subject else None,
    )
    draft.add(measure, "Measuring the regions")
    if planned and "registered" in publish.volumes and (matrix := overlay_matrix(planned.grid)):
        draft.add(SiibraOverlay(output=draft.output, matrix=matrix))
    warp = Warp(
        fixed=found.fixed,
        transform_url=found.transform_url,
        voxel_size_um=transform.voxel_size_um,
        interpolation=transform.interpolation,
        keep_url=measure.keep_url if planned else None,
    )
    plan_warp(draft, volume, warp, publish)
    if atlas and planned and planned.annotation:
        _plan_labels(draft, volume, planned, found, atlas.meshes)


def _checked(settings: AtlasSettings) -> PlannedAtlas:
    atlas = describe_atlas(settings)
    if not atlas.annotation and (settings.meshes or settings.ontology):
        key = "meshes" if settings.meshes else "ontology"
        raise InputError(f"atlas.{key} needs the regions' voxels. Set atlas.annotation.")
    if settings.meshes and not importlib.util.find_spec("igneous"):
        raise InputError(
            "atlas.meshes needs Igneous, which is under the GPL and so is not installed unasked. "
            "Install teravox[meshes], or leave meshes out."
        )
    if atlas.annotation and atlas.annotation.url and atlas.annotation.voxels <= _CHECKED_VOXELS:
        annotation = read_annotation(atlas)
        if not annotation.any():
            raise InputError(f"{atlas.annotation.url} is empty: it labels no voxel. Copy it again.")
        read_ontology(atlas, annotation)
    return atlas


def _plan_given(
    draft: Draft,
    volume: PlannedVolume,
    atlas: PlannedAtlas | None,
    transform: TransformSettings,
    registration: RegistrationSettings,
) -> TransformStage:
    url = str(transform.elastix)
    if keys := sorted(registration.model_fields_set):
        raise InputError(
            f"transform.elastix takes the place of the registration, so registration.{keys[0]} "
            "would have no effect. Remove one of them."
        )
    fixed = read_elastix(url, transform.unit_um, volume.placement).grid
    if atlas:
        slack_um = np.maximum(fixed.voxel_size_um, atlas.grid.voxel_size_um)
        if (np.abs(np.subtract(fixed.extent_um, atlas.grid.extent_um)) > slack_um).any():
            raise InputError(
                f"{url}: its fixed image spans {format_mm(fixed.extent_um)}, and the atlas "
                f"{format_mm(atlas.grid.extent_um)}, so the regions would not overlay the warped "
                "volume. Check transform.unit_um, give the atlas that was registered to with its "
                "axes in the same order, or remove [atlas]."
            )
    return draft.add(
        GivenTransform(
            output=draft.output,
            fixed=fixed,
            url=url,
            fingerprint=storage.fingerprint(elastix_files(url)),
            unit_um=transform.unit_um,
            moving=volume.placement,
        )
    )


def _plan_labels(
    draft: Draft, volume: PlannedVolume, atlas: PlannedAtlas, found: TransformStage, meshes: bool
) -> None:
    if meshes:
        draft.add(Meshes(output=draft.output, atlas=atlas), "Meshing the regions")
    published = PublishAnnotation(output=draft.output, atlas=atlas, meshes=meshes)
    draft.add(published, "Publishing the annotation")
    in_sample = SampleAnnotation(
        output=draft.output,
        atlas=atlas,
        fixed=found.fixed,
        volume=volume.stored,
        transform_url=found.transform_url,
    )
    draft.add(in_sample, "Carrying the annotation into the sample")
