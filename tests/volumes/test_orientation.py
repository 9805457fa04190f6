import itertools

import numpy as np
from scipy.spatial.transform import Rotation

from teravox.volumes.orientation import axes_of, nearest_orientation, reoriented

CODES = [
    "".join(letters)
    for pairs in itertools.permutations(("RL", "AP", "SI"))
    for letters in itertools.product(*pairs)
]


def test_reorienting_keeps_each_voxel_at_its_place_in_the_head():
    array = np.arange(24).reshape(2, 3, 4)
    for target in ("RAS", "LIP", "SLA", "IPL"):
        moved = reoriented(array, "PIR", target)
        assert nearest_orientation(axes_of(target)) == target
        for value in (0, 5, 22):
            ours, theirs = (
                np.argwhere(a == value)[0, ::-1] - (np.array(a.shape[::-1]) - 1) / 2
                for a in (array, moved)
            )
            assert np.array_equal(axes_of("PIR") @ ours, axes_of(target) @ theirs)


def test_no_orientation_is_nearer_to_an_oblique_rotation_than_the_one_named():
    every = np.array([axes_of(code) for code in CODES])
    for matrix in Rotation.random(200, random_state=0).as_matrix():
        distances = np.linalg.norm(every - matrix, axis=(1, 2))
        assert nearest_orientation(matrix) == CODES[distances.argmin()]
