import itertools

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.spatial.transform import Rotation

from teravox.errors import InputError
from teravox.registration.pair import PoseHints, locate
from teravox.registration.pose import angle_deg
from teravox.registration.tissue import brain_of_template
from teravox.volumes.images import Image, dice
from teravox.volumes.orientation import is_right_handed, reoriented, rotation_between
from teravox.warping.transforms import Affine
from tests.registration.jobs import plan, write_job, write_nrrd
from tests.registration.specimens import grid_mm, specimen
from tests.support.jobs import run_stages

NEAR_MM = 0.045
"""The phantom's bending alone leaves any affine map about 0.025 mm off."""


def made(phantom, seed, **options):
    case = specimen(phantom.template, phantom.brain, phantom.voxel_mm, seed, **options)
    return case, Image(case.data.astype("f4"), np.full(3, case.voxel_mm))


@pytest.mark.parametrize(("seed", "contrast"), list(enumerate(["folded", "darker", "straddling"])))
def test_the_brain_is_found_in_its_tube_whatever_the_contrast(phantom, seed, contrast):
    case, image = made(phantom, seed, contrast=contrast)
    found = locate(*phantom.images(), image, PoseHints())
    assert case.error_mm(found.pose.affine) < NEAR_MM
    assert not found.doubts()


def test_a_liquid_whose_grey_drifts_is_still_the_medium(phantom):
    case, image = made(phantom, 4, contrast="same")
    drift = np.linspace(0, 5000, len(case.data), dtype="f4")[:, None, None]
    found = locate(*phantom.images(), image.with_data(image.data + drift), PoseHints())
    assert case.error_mm(found.pose.affine) < NEAR_MM


def test_a_mirror_image_is_fitted_only_when_it_is_declared(phantom):
    case, image = made(phantom, 5, turn=-Rotation.from_euler("y", 1).as_matrix(), tube=False)
    declared, assumed = (locate(*phantom.images(), image, PoseHints(m)).pose for m in (True, False))
    assert case.error_mm(declared.affine) < NEAR_MM
    assert np.linalg.det(assumed.affine.matrix) > 0


def test_a_body_that_could_lie_either_way_round_is_doubtful(phantom):
    template, brain = phantom.images()
    arms = (grid_mm(phantom.brain.shape, 0.02) - [0.7, 0.4, 0.56]) / [0.6, 0.3, 0.45]
    egg = template.with_data(((arms**2).sum(axis=-1) < 1).astype("f4"))
    assert "nearly as well" in " ".join(locate(template, brain, egg, PoseHints()).doubts())


def test_a_wrong_orientation_is_obeyed_and_doubted(phantom):
    template, brain = phantom.images()
    claimed = rotation_between("PIR", "ASR")
    found = locate(template, brain, template, PoseHints(rotation=claimed))
    assert angle_deg(found.pose.rotation, claimed) < 65
    assert "fits better" in " ".join(found.doubts())


def test_a_rough_manual_alignment_and_a_mask_are_built_on(phantom):
    template, brain = phantom.images()
    rotation, middle = (
        Rotation.from_euler("z", 12, degrees=True).as_matrix(),
        np.array([0.7, 0.4, 0.56]),
    )
    rough = Affine(rotation, middle - rotation @ middle + 0.04)
    blank = template.with_data(np.ones_like(template.data))
    with pytest.raises(InputError, match="automatic mask is empty"):
        locate(template, brain, blank, PoseHints())
    found = locate(template, brain, blank, PoseHints(start=rough, mask=brain))
    points = brain.points_mm(max_points=100)
    assert np.linalg.norm(found.pose.affine(points) - points, axis=1).mean() < 0.01


def test_a_body_far_smaller_than_the_atlas_is_refused(phantom):
    template, brain = phantom.images()
    speck = template.with_data(np.pad(ndimage.zoom(template.data, 0.33, order=1), 15))
    with pytest.raises(InputError, match="different scales"):
        locate(template, brain, speck, PoseHints())


@pytest.mark.real_data
def test_a_template_gives_its_own_mask(allen):
    assert dice(brain_of_template(allen.images()[0]).data, allen.brain) > 0.96


@pytest.mark.real_data
def test_the_real_brain_is_found_from_all_24_proper_axis_orders(real_data, allen):
    stack = tifffile.imread(sorted((real_data / "atlas/brainreg_stp_brain/brain").glob("*.tif")))
    brain = Image(stack, np.array([0.04, 0.04, 0.05])).binned(0.2)
    atlas = [image.binned(0.2) for image in allen.images()]
    words = {
        "".join(w)
        for p in itertools.permutations(("RL", "AP", "SI"))
        for w in itertools.product(*p)
    }
    proper = sorted(filter(is_right_handed, words))
    assert len(proper) == 24
    for letters in proper:
        turned = brain.with_data(reoriented(brain.data, "RIA", letters))
        found = locate(*atlas, turned, PoseHints())
        assert angle_deg(found.pose.rotation, rotation_between("PIR", letters)) < 15, letters
        assert not found.doubts(), letters


def test_a_jobs_binned_mask_and_manual_alignment_reach_the_pose(tmp_path, phantom):
    blank = write_nrrd(tmp_path / "blank.nrrd", np.ones((112, 80, 140), "u1"), 10)
    mask = write_nrrd(tmp_path / "mask.nrrd", phantom.brain.astype("u1"), 1)
    volume = {"source": blank, "orientation": "PIR"}
    hints = {"mask": mask, "start": tmp_path / "start.txt"}
    # The atlas's header places its x, y and z along P, I and R of ITK's space.
    hints["start"].write_text("Parameters: 0 1 0 0 0 -1 -1 0 0 0.03 0 0")
    planned = plan(write_job(tmp_path, volume=volume, atlas=phantom.files, registration=hints))
    stages = [planned.stage(number) for number in range(len(planned.stages))]
    at = [stage.kind for stage in stages].index("registration.pose")
    pose = run_stages(stages[: at + 1])[-1].result["registration"]["pose"]
    assert (pose["orientation"], pose["doubtful"]) == ("PIR", False)
    tissue = stages[at].located.tissue()
    assert tissue.volume_mm3 == pytest.approx(phantom.images()[1].volume_mm3, rel=0.02)
