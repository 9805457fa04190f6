"""From a section to a registered volume, and from a point of the atlas to a section."""

import numpy as np
from scipy.spatial.transform import Rotation

from teravox.sections.geometry import to_atlas, to_section, unit, vectors
from teravox.sections.nonlinear import plane_to_image
from teravox.sections.records import AtlasRecord, along_axes_um
from teravox.sections.series import Anchoring, SerialSection
from teravox.sections.targets import Points, TargetAtlas
from teravox.summary import View
from teravox.volumes.orientation import axes_of

_MOUSE_ORIENTATIONS = ("PIR", "RAS", "LIP")
"""As the Allen Institute, QuickNII and BrainGlobe lay the CCFv3 out; its sides tell them apart."""
_VIEW_PX = 1400


def orientation_in(view: View, atlas: AtlasRecord) -> str | None:
    """Find a registered volume's orientation in the atlas; None if it is of another atlas."""
    extent_um = np.multiply(view.size, view.voxel_size_um)
    others = _MOUSE_ORIENTATIONS if atlas.target.space == "ccfv3" else ()
    for orientation in (atlas.orientation, *others):
        wanted_um = atlas.target.extent_um @ np.abs(axes_of(orientation))
        tolerance_um = np.maximum(view.voxel_size_um, 0.002 * wanted_um)
        if (np.abs(extent_um - wanted_um) <= tolerance_um).all():
            return orientation
    return None


def section_view(
    view: View, orientation: str, target: TargetAtlas, anchoring: Anchoring, point: Points
) -> View:
    """Centre a view on a point, rotated so that its first panel matches the section's image."""
    u, v = vectors(anchoring)[1:] * target.voxel_size_um @ axes_of(orientation)
    right = unit(u)
    down = unit(v - right * (right @ v))
    rotation = Rotation.from_matrix(np.column_stack([right, down, np.cross(right, down)]))
    x, y, z = (along_axes_um(point, target, orientation) / view.voxel_size_um).round(3).tolist()
    width_voxels = float(np.linalg.norm(u)) / min(view.voxel_size_um)
    state = {
        "crossSectionOrientation": rotation.as_quat().round(6).tolist(),
        "crossSectionScale": round(width_voxels / _VIEW_PX, 4),
        "layout": "xy",
        "showAxisLines": True,
    }
    return view.model_copy(update={"position": (x, y, z), "state": view.state | state})


def nearest_position(
    section: SerialSection, target: TargetAtlas, point: Points
) -> tuple[Points, float]:
    """Find the position on the image, in fractions, nearest to a point, and its distance in µm."""
    plane_um = vectors(section.known_anchoring) * target.voxel_size_um
    point_um = point * target.voxel_size_um
    flat = np.clip(to_section(plane_um, point_um), 0, 1)
    return plane_to_image(section, flat), float(np.linalg.norm(to_atlas(plane_um, flat) - point_um))
