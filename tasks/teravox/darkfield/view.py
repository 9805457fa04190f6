"""The result's Neuroglancer view, and the last part of the report."""

from typing import Any, Literal

from teravox.darkfield.geometry import ProjectionGeometry
from teravox.summary import Figure, Layer, Link, Section, Summary, Table, View

NAME = "darkfield"
SKELETON_ID = "1"
BASIS = "MRtrix3 (dipy tournier07, legacy=False)"
DESCRIPTIONS = {
    "coefficients.nii.gz": f"Scattering in 1/mm to degree 4, basis {BASIS}",
    "odf.nii.gz": f"Smoothed Funk-Radon transform, basis {BASIS}",
    "peaks.nii.gz": "x, y, z of 3 fibres, strongest first; length is strength, 0 for none",
    "absorption.nii.gz": "Attenuation in 1/mm",
    "tracts.trk": "Tracts for TrackVis and dipy",
    "tracts.tck": "Tracts for MRtrix",
}
"""A NIfTI header takes these, up to 80 characters."""

_DIRECTIONS_SHADER = """void main() {
  vec3 colour = vec3(
    toNormalized(getDataValue(0)), toNormalized(getDataValue(1)), toNormalized(getDataValue(2)));
  emitRGBA(vec4(colour, length(colour)));
}"""
_TRACTS_SHADER = "void main() { emitRGB(abs(direction)); }"


def summary(geometry: ProjectionGeometry, facts: dict[str, Any], window: list[float]) -> Summary:
    size_um = geometry.voxel_size_um
    view = View(
        name=NAME,
        voxel_size_um=(size_um, size_um, size_um),
        size=geometry.shape[::-1],
        # A slice shows only the tracts near it, and hides none of them in the 3D panel.
        state={"crossSectionDepth": 2, "showSlices": False},
    )
    tracts = {
        "segments": [SKELETON_ID],
        "skeletonRendering": {"shader": _TRACTS_SHADER, "mode2d": "lines", "lineWidth2d": 1},
    }
    layers = (
        _layer("absorption", "image", {"shaderControls": {"normalized": {"range": window}}}),
        _layer("directions", "image", {"shader": _DIRECTIONS_SHADER, "opacity": 0.8}),
        _layer("tracts", "segmentation", tracts),
    )
    caption = "The middle slice: absorption, and fibres along x in red, y in green and z in blue."
    parts = (
        f"{facts['tracts']:,} tracts in voxels of {size_um:g} µm.",
        Figure(file="slice.png", caption=caption),
        Table(columns=("File", "Holds"), rows=tuple(DESCRIPTIONS.items())),
    )
    empty = "No tract was found. Lower darkfield.tracts.threshold or min_length_voxels."
    return Summary(
        result={NAME: facts},
        views=(view,),
        layers=layers,
        links=tuple(Link(name=file, url=f"{{public}}/{NAME}/{file}") for file in DESCRIPTIONS),
        sections=(Section(title="Fibres", parts=parts),),
        warnings=() if facts["tracts"] else (empty,),
    )


def _layer(name: str, kind: Literal["image", "segmentation"], options: dict[str, Any]) -> Layer:
    return Layer(view=NAME, name=name, type=kind, path=f"{NAME}/{name}", options=options)
