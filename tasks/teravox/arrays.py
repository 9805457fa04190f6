"""Array types, named by their precision."""

import numpy as np
from numpy.typing import NDArray

Float32 = NDArray[np.float32]
Float64 = NDArray[np.float64]
Indices = NDArray[np.intp]
Counts = NDArray[np.generic]
"""Frames in the type that the detector stored."""
Mask = NDArray[np.bool_]
