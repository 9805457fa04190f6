"""From a section to a registered volume, and from a point of the atlas to a section."""

import numpy as np
from scipy.spatial.transform import Rotation

from teravox.sections.bending import bent
from teravox.sections.geometry import to_atlas, to_section, unit, vectors
from teravox.sections.records import AtlasRecord, along_axes_um
from teravox.sections.series import Anchoring, Section
from teravox.sections.targets import Points, Target
from teravox.summary import View
from teravox.volumes.orientation import axes_of

_MOUSE_ORIENTATIONS = ("PIR", "RAS", "LIP")
"""As the Allen Institute, QuickNII and BrainGlobe lay the CCFv3 out; its sides tell them apart."""
_VIEW_PX = 1400


def orientation_in(view: View, atlas: AtlasRecord) -> str | None:
    """How a registered volume lies in the atlas, or None if it was registered to another."""
    extent_um = np.multiply(view.size, view.voxel_size_um)
    others = _MOUSE_ORIENTATIONS if atlas.target.space == "ccfv3" else ()
    for orientation in (atlas.orientation, *others):
        wanted_um = atlas.target.extent_um @ np.abs(axes_of(orientation))
        if (
            np.abs(extent_um - wanted_um) <= np.maximum(view.voxel_size_um, 0.002 * wanted_um)
        ).all():
            return orientation
    return None


def section_view(
    view: View, orientation: str, target: Target, anchoring: Anchoring, point: Points
) -> View:
    """The volume at a point, turned so that its first panel shows what the section's image does."""
    u, v = vectors(anchoring)[1:] * target.voxel_size_um @ axes_of(orientation)
    right = unit(u)
    down = unit(v - right * (right @ v))
    turn = Rotation.from_matrix(np.column_stack([right, down, np.cross(right, down)]))
    x, y, z = (along_axes_um(point, target, orientation) / view.voxel_size_um).round(3).tolist()
    state = {
        "crossSectionOrientation": turn.as_quat().round(6).tolist(),
        "crossSectionScale": round(
            float(np.linalg.norm(u)) / min(view.voxel_size_um) / _VIEW_PX, 4
        ),
        "layout": "xy",
        "showAxisLines": True,
    }
    return view.model_copy(update={"position": (x, y, z), "state": view.state | state})


def nearest_place(section: Section, target: Target, point: Points) -> tuple[Points, float]:
    """The fractions of the image that come nearest to a point, and how near in µm."""
    assert section.anchoring is not None
    plane_um, point_um = (
        vectors(section.anchoring) * target.voxel_size_um,
        point * target.voxel_size_um,
    )
    flat = np.clip(to_section(plane_um, point_um), 0, 1)
    return bent(section, flat), float(np.linalg.norm(to_atlas(plane_um, flat) - point_um))
