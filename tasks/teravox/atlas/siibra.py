"""A volume in Allen's mouse space, as an overlay in siibra-explorer."""

import numpy as np

from teravox.atlas.planned import AtlasImage, allen_orientation
from teravox.volumes.orientation import axes_of

LINK = (
    "https://atlases.ebrains.eu/viewer/#/a:juelich:iav:atlas:v1.0.0:2"
    "/t:minds:core:referencespace:v1.0.0:265d32a0-3d84-40a5-926f-bf89f68212b9"
    "/p:minds:core:parcellationatlas:v1.0.0:05655b58-3b6f-49db-b285-64b5a0276f83"
    "/x-overlay-layer:precomputed:%2F%2F{public:escaped}%2Fregistered"
)
_LEFT_POSTERIOR_INFERIOR_NM = (-5_737_500, -6_637_500, -4_037_500)
"""Where siibra has that outer corner of the atlas."""


def overlay_matrix(atlas: AtlasImage) -> list[list[float]] | None:
    """Return the matrix from nm off the outer corner to siibra's nm; None but for the CCFv3."""
    if atlas.orientation is None:
        return None
    axes = axes_of(atlas.orientation)
    x, y, z = (np.abs(axes) @ atlas.extent_um).tolist()
    if allen_orientation(AtlasImage(shape=(1, 1, 1), voxel_size_um=(x, y, z))) != "RAS":
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = axes
    matrix[:3, 3] = _LEFT_POSTERIOR_INFERIOR_NM + (axes < 0) @ np.multiply(atlas.extent_um, 1000)
    return [[float(value) for value in row] for row in matrix.round(3)]
