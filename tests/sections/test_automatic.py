import numpy as np
import pytest
from scipy import ndimage

from teravox.errors import InputError
from teravox.sections.atlas import Atlas
from teravox.sections.automatic.ordering import Candidates, best_path
from teravox.sections.automatic.search import anchor_series
from teravox.sections.automatic.similarity import Patches, compare
from teravox.sections.records import Cutting
from teravox.sections.targets import TargetAtlas
from teravox.simulation import anatomy, regions
from tests.sections import microtome
from tests.sections.microtome import cut_series, errors_mm, unanchored


@pytest.fixture(scope="module")
def phantom():
    """The simulated atlas, whose brain is 1 mm wide, and that brain in another stain."""
    labels = microtome.from_allen_order(anatomy.labels(14).T)
    template = ndimage.gaussian_filter(regions.contrast(labels, "template"), 0.6)
    target = TargetAtlas(name="custom", size=labels.shape[::-1], voxel_size_um=(14, 14, 14))
    grey = (template * 255 / template.max()).astype(np.uint8)
    stained = regions.contrast(labels, "cells") + 0.1 * (labels > 0)
    return Atlas(target, (), labels, {"template": grey}), stained


@pytest.mark.real_data
@pytest.mark.parametrize("plane", microtome.EDGES)
def test_tilted_sections_of_a_real_brain_are_anchored_with_no_clicks(real_data, plane):
    atlas, brain = microtome.allen_atlas(real_data), microtome.real_brain(real_data)
    depths = {n: 0.1 + 0.02 * n for n in (3, 9, 15, 27, 33)}
    images, truth = cut_series(brain, atlas.target.size, plane, depths, seed=11)
    errors = errors_mm(
        anchor_series(unanchored(images), images, atlas, Cutting(plane=plane)), truth, atlas
    )
    assert np.median(errors) <= 0.2
    assert errors.max() <= 0.5


def test_a_users_anchor_is_kept_and_tells_that_the_series_is_mirrored(phantom):
    atlas, stained = phantom
    depths = {n: 0.85 - 0.1 * n for n in range(1, 7)}
    images, truth = cut_series(stained, atlas.target.size, "coronal", depths, seed=3)
    images = {n: 240 - 300 * image[:, ::-1] for n, image in images.items()}  # and in bright field
    for n, anchoring in truth.items():
        o, u, v = np.reshape(anchoring, (3, 3))
        truth[n] = (*(o + u), *-u, *v)
    images[5] = np.full_like(images[5], 240)
    series = unanchored(images)
    series = series.with_sections(
        [series.sections[0].replace(anchor=truth[1]), *series.sections[1:]]
    )
    found = anchor_series(series, images, atlas, Cutting())
    assert found.sections[0].anchoring == truth[1]
    statuses = ["verified", "automatic", "automatic", "automatic", "propagated", "automatic"]
    assert [section.status for section in found.sections] == statuses
    assert np.delete(errors_mm(found, truth, atlas), 4).max() < 0.014


def test_flipped_upside_down_images_need_no_annotation_and_a_stray_one_is_doubted(phantom):
    atlas, stained = phantom
    depths = {n: 0.2 + 0.12 * n for n in range(5)}
    images, truth = cut_series(stained, atlas.target.size, "coronal", depths, seed=4)
    for n, anchoring in truth.items():
        o, u, v = np.reshape(anchoring, (3, 3))
        images[n], truth[n] = images[n][::-1, ::-1], (*(o + u + v), *-u, *-v)
    blots = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=images[2].shape), 9)
    images[2] = np.pad(blots[30:-30, 30:-30] > 0, 30).astype(float)
    bare = Atlas(atlas.target, (), None, atlas.templates)
    found = anchor_series(unanchored(images), images, bare, Cutting(flip=True))
    assert np.delete(errors_mm(found, truth, atlas), 2).max() < 3 * 0.014
    confidences = np.array([section.guess.confidence for section in found.sections])
    assert confidences[2] < 0.2 < np.delete(confidences, 2).min()


def test_half_sections_on_a_noisy_uneven_ground_are_matched_to_half_the_atlas(phantom):
    atlas, stained = phantom
    left = (stained + 0.012) * (np.arange(stained.shape[2]) < stained.shape[2] // 2)
    depths = {n: 0.05 * n for n in (7, 8, 12, 14)}
    images, truth = cut_series(left, atlas.target.size, "coronal", depths, seed=5)
    noise = np.random.default_rng(0).normal(0, 0.01, images[7].shape)
    images = {n: image + noise for n, image in images.items()}
    found = anchor_series(unanchored(images), images, atlas, Cutting(hemisphere="left"))
    assert errors_mm(found, truth, atlas).max() < 0.014


def test_blank_images_are_refused(phantom):
    images = {1: np.full((200, 320), 255), 2: np.zeros((200, 320))}
    with pytest.raises(InputError, match="show no tissue"):
        anchor_series(unanchored(images), images, phantom[0], Cutting())


def test_the_order_overrules_a_section_that_fits_better_elsewhere_but_allows_a_gap():
    depths, true = np.arange(100.0), [10, 15, 20, 25, 50, 55, 60]
    fitness = [-np.minimum((depths - depth) ** 2, 20) for depth in true]
    fitness[2][90] = 5
    path = best_path(
        [Candidates(n, depths, one) for n, one in enumerate(fitness)], np.arange(-9.0, 10)
    )
    assert path.choices == true


def test_the_kernel_gives_the_explained_variance_and_its_gradient():
    random = np.random.default_rng(0)
    channels = ndimage.gaussian_filter(random.normal(size=(20, 24, 28, 2)), (2, 2, 2, 0)) * 200
    positions, values = random.uniform(-1, 1, (200, 2)), random.normal(size=(2, 100))
    values = (values - values.mean(axis=1, keepdims=True)) / values.std() / 200**0.5
    patches = Patches(positions, values.ravel(), np.array([0, 100, 200]))

    def plain(pose):
        across, down = (pose[:2] + positions @ pose[2:6].reshape(2, 2)).T
        at = [pose[6] + pose[7] * (across - 13.5) + pose[8] * (down - 11.5), down, across]
        seen = np.array([ndimage.map_coordinates(channels[..., k], at, order=1) for k in range(2)])
        designs = [np.c_[half.T, np.ones(100)] for half in np.split(seen, 2, axis=1)]
        return sum(
            ((a @ np.linalg.lstsq(a, b)[0]) ** 2).sum()
            for a, b in zip(designs, values, strict=True)
        )

    pose = np.array([13, 12, 7, 1, -1, 6, 9.3, 0.1, -0.2])
    scores, gradients, _ = compare(channels.astype(np.float32), patches, pose[None])
    assert scores[0] == pytest.approx(plain(pose), rel=1e-3)
    jacobian = [(plain(pose + step) - plain(pose - step)) / 2e-6 for step in 1e-6 * np.eye(9)]
    assert 2 * gradients[0] == pytest.approx(jacobian, rel=0.01, abs=1e-5)
