import numpy as np

from teravox.atlas.planned import AtlasImage, allen_grid
from teravox.atlas.siibra import overlay_matrix


def test_siibra_gets_each_layout_of_allens_atlas_at_the_same_place():
    quicknii = np.array([100.0, 200, 50])
    expected = 25_000 * quicknii - [5_737_500, 6_637_500, 4_037_500]
    r, a, s = quicknii
    for letters, voxel in {
        "RAS": quicknii,
        "PIR": (528 - a, 320 - s, r),
        "LIP": (456 - r, 320 - s, 528 - a),
    }.items():
        matrix = overlay_matrix(allen_grid(letters, 25))
        assert np.array_equal((matrix @ np.append(np.multiply(voxel, 25_000), 1))[:3], expected)
    assert (
        overlay_matrix(AtlasImage(shape=(9, 9, 9), voxel_size_um=(25,) * 3, orientation="RAS"))
        is None
    )
