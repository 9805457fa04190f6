"""What holds for every volume that was read whole: it shows something, and lacks no slice."""

import numpy as np

from teravox.checks import Check
from teravox.summary import abbreviated
from teravox.volumes.pyramid import Voxels

_TEXTURED = 0.5
"""In measured data, at least this share of the voxels differ from their neighbours."""


def contrast(overview: Voxels, detail: Voxels) -> Check:
    """Count the values in a binned copy, and in a part at full resolution."""
    count = max(len(np.unique(one[np.isfinite(one)])) for one in (overview, detail))
    return Check.at_least(
        "volume contrast", count, 2, "values",
        f"A sample of the volume has {count:,} different finite value{'s' * (count != 1)}.",
        "The volume shows nothing. Check volume.source, and that the file was written to its end.",
    )  # fmt: skip


def blank_slices(column: Voxels) -> Check:
    """Find slices of one value between two of measured data, in a (z, y, x) column of a volume."""
    values = np.nan_to_num(column.reshape(len(column), -1))
    if len(values) < 3 or values.shape[1] < 16:
        return Check.not_applicable("blank slices", "The volume is too small to have a gap.")
    texture = (values[:, 1:] != values[:, :-1]).mean(axis=1)
    if np.count_nonzero(texture > _TEXTURED) < 2:
        reason = "The volume is even over large areas, as labels are, so a slice may be blank."
        return Check.not_applicable("blank slices", reason)
    filled = np.flatnonzero(texture)
    is_measured = texture[filled] > _TEXTURED
    gaps = np.flatnonzero(is_measured[:-1] & is_measured[1:] & (np.diff(filled) > 1))
    blank = [str(z) for gap in gaps for z in range(filled[gap] + 1, filled[gap + 1])]
    return Check.at_most(
        "blank slices", len(blank), 0, "slices",
        f"These slices, counted from 0, are blank in the middle of the volume while their "
        f"neighbours hold data: {abbreviated(blank)}." if blank
        else "No slice is blank between two that hold data, in the middle of the volume.",
        "Slices or chunks of volume.source were lost or never written. Copy or export it again.",
    )  # fmt: skip
