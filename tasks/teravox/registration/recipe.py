"""The hyperparameters of a fit."""

from teravox.frozen import Versioned


class Recipe(Versioned):
    """Weights are multiples of the defaults. Lengths are in the atlas."""

    voxel_size_um: float
    grid_spacing_um: float | None
    """Absent: the fit ends with the affine map."""
    gradient_weight: float = 1.0
    mask_weight: float = 1.0
    landmark_weight: float = 1.0
    bending_weight: float = 1.0
