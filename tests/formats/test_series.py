import pytest

from teravox.errors import InputError
from teravox.formats.series import first_missing_frame, require_no_missing_slice, split_number


def files(*numbers):
    return [f"/scan/img_{number:03}.tif" for number in numbers]


def test_the_number_is_the_last_before_the_suffix():
    assert split_number("scan7_0012b.h5") == ("scan7_", "0012", "b.h5")
    assert split_number("dark.h5") == ("dark.h5", "", "")


def test_even_steps_are_no_gap():
    assert first_missing_frame(files(2, 4, 6)) is None
    require_no_missing_slice(files(2, 4, 6))


def test_a_gap_is_named():
    assert first_missing_frame(files(2, 4, 8)) == "/scan/img_006.tif"
    with pytest.raises(InputError, match=r"between img_004\.tif and img_008\.tif"):
        require_no_missing_slice(files(2, 4, 8))
