import re

import nibabel
import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from teravox.errors import InputError
from teravox.volumes.planning import plan_volume
from teravox.volumes.settings import VolumeSettings
from teravox.warping.files import elastix_files, read_elastix
from tests.volumes.support import draft_in, run, texture
from tests.warping.elastix_files import spline_entries, transformix, write_parameters
from tests.warping.support import warped

TURN = Rotation.from_rotvec([0.1, -0.2, 0.15]).as_matrix()
FIXED = {
    "Size": (40, 36, 30),
    "Spacing": (0.1, 0.11, 0.12),
    "Origin": (1.2, -0.9, 0.4),
    "Direction": TURN,
}
CENTRE = {"CenterOfRotationPoint": (3, 1, 2)}
KNOTS = spline_entries((7, 7, 6), (1.5, 1.5, 1.6), (-1.5, -3.5, -2), TURN)
BEND = np.random.default_rng(0).normal(0, 0.15, 3 * 7 * 7 * 6)
MATRIX = [1.05, 0.1, 0, -0.05, 0.9, 0.1, 0.02, 0, 1.1]
SECOND_STEPS = {
    "translation": ("TranslationTransform", [0.2, -0.1, 0.3], {}),
    "euler": ("EulerTransform", [0.1, 0.2, -0.3, 0.2, 0, 0.1], CENTRE),
    "euler zyx": ("EulerTransform", [0.1, 0.2, -0.3, 0.2, 0, 0.1], CENTRE | {"ComputeZYX": "true"}),
    "similarity": ("SimilarityTransform", [0.05, 0.1, -0.1, 0.2, 0, 0.1, 0.9], CENTRE),
    "log": ("AffineLogTransform", [*(np.array(MATRIX) - np.eye(3).ravel()), 0.1, 0, 0.2], CENTRE),
    "spline": ("BSplineTransform", BEND, KNOTS),
    "cubic values": (
        "RecursiveBSplineTransform",
        BEND,
        KNOTS | {"FinalBSplineInterpolationOrder": 3},
    ),
    "quadratic": ("BSplineTransform", BEND, KNOTS | {"BSplineTransformSplineOrder": 2}),
    "added": ("BSplineTransform", BEND, KNOTS | {"HowToCombineTransforms": "Add"}),
}


def write_sample(folder, name):
    """A volume that its header shifts and turns."""
    voxels, steps = texture((44, 48, 52), sigma=2.5), TURN.T * [0.1, 0.1, 0.11]
    origin = np.array([0.5, -1.5, 0.1])
    if name.endswith("nrrd"):
        header = {"space": "LPS", "space directions": steps.T, "space origin": origin}
        nrrd.write(str(folder / name), voxels.T, header)
    else:
        matrix = np.diag([-1, -1, 1, 1]) @ np.vstack([np.c_[steps, origin], (0, 0, 0, 1)])
        nibabel.Nifti1Image(voxels.T, matrix).to_filename(folder / name)
    return str(folder / name)


@pytest.mark.parametrize("case", SECOND_STEPS)
def test_the_warp_agrees_with_transformix_to_a_few_grey_levels(tmp_path, case):
    import itk

    kind, values, entries = SECOND_STEPS[case]
    source = write_sample(tmp_path, "a.nii.gz" if case == "spline" else "a.nrrd")
    first = write_parameters(
        tmp_path / "0.txt", "AffineTransform", [*MATRIX, 0.1, 0.2, -0.1], **FIXED, **CENTRE
    )
    last = write_parameters(tmp_path / "1.txt", kind, values, first, **FIXED, **entries)
    theirs = transformix(itk.imread(source, itk.F), [first, last])

    draft = draft_in(tmp_path)
    volume = plan_volume(draft, VolumeSettings(source=source))
    run(draft)
    chain = read_elastix(str(last), moving=volume.placement)
    how = {"interpolation": "cubic" if case == "cubic values" else "linear"}
    ours = warped(
        tmp_path, volume, chain.grid, chain.transform, voxel_size_um=chain.grid.voxel_size_um, **how
    )
    both = (ours > 0) & (theirs > 0)
    assert both.mean() > 0.3
    assert ((ours > 0) != (theirs > 0)).mean() < 5e-4
    assert np.abs(ours - theirs)[both].max() < 4


@pytest.mark.real_data
def test_the_papers_chained_affines_give_its_output_points(real_data):
    folder = real_data / "atlas/paper_elastix"
    lines = (folder / "warping/test_smallroi/outputpoints.txt").read_text()
    given, expected = (
        np.array([found.split() for found in re.findall(rf"{name} = \[(.*?)\]", lines)], float) / 10
        for name in ("InputPoint", "OutputPoint")
    )
    chain = read_elastix(str(folder / "affine0/TransformParameters.0.txt"), unit_um=100)
    assert (chain.grid.size, chain.grid.voxel_size_um) == ((456, 320, 528), (25, 25, 25))
    np.testing.assert_allclose(chain.transform(given), expected, atol=1e-6)


@pytest.mark.real_data
def test_a_two_dimensional_transform_is_refused(real_data):
    with pytest.raises(InputError, match="2 dimensions"):
        read_elastix(str(real_data / "atlas/elastix_files/brainglobe_2d/TransformParameters.1.txt"))


def shifted(path, by, initial="NoInitialTransform"):
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_parameters(path, "TranslationTransform", [by, 0, 0], initial)


@pytest.mark.parametrize(
    ("written", "lies_in"),
    [
        ("/home/someone/run/T.0.txt", "spline"),
        ("C:\\Users\\some one\\run\\T.0.txt", "spline"),
        ("T.0.txt", "spline"),
        ("../affine/T.0.txt", "affine"),
        ("./results/affine/T.0.txt", "affine"),
    ],
)
def test_an_initial_transform_named_from_elsewhere_is_found(tmp_path, written, lies_in):
    first = shifted(tmp_path / lies_in / "T.0.txt", 1)
    last = shifted(tmp_path / "spline" / "T.1.txt", 2, written)
    assert elastix_files(str(last)) == [str(first), str(last)]
    np.testing.assert_allclose(read_elastix(str(last), 100).transform([0, 0, 0]), [0.3, 0, 0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encoding_line_ends_comments_and_letter_case_change_nothing(tmp_path, encoding):
    path = shifted(tmp_path / "T.txt", 2)
    text = "// made (by hand)\n\n" + path.read_text().upper().replace(")\n", ")  // µm\r\n")
    path.write_bytes(text.encode(encoding))
    np.testing.assert_allclose(read_elastix(str(path)).transform([0, 0, 0]), [2, 0, 0])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("NoInitialTransform", "/gone/T.0.txt", "initial transform /gone/T.0.txt is missing"),
        ("NoInitialTransform", "T.txt", "circle"),
        ("Parameters 2 0 0", "Parameters 2 0", "must hold 3 finite numbers"),
        ("Parameters 2 0 0", "Parameters 2 nan 0", "must hold 3 finite numbers"),
        ("TranslationTransform", "SplineKernelTransform", "cannot be read"),
        ("(Size 8 8 8)", "", r"no \(Size"),
        ('(ResultImagePixelType "float")', "(ResultIma", "cut off"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(tmp_path, old, new, message):
    path = shifted(tmp_path / "T.txt", 2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_elastix(str(path))
