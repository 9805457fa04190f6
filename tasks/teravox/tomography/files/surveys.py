"""What the survey found in each frame of a tile."""

import numpy as np

from teravox import storage
from teravox.arrays import Float64
from teravox.tomography.alignment.angles import Turn

Tables = dict[str, Float64]
"""Arrays with one entry for each frame."""


def read_survey(means: str, tile: int) -> tuple[Turn, Tables]:
    """Read a tile's views without its blocked frames, and its tables in order of frame number."""
    tables = storage.read_npz(f"{means}/{tile}.npz")
    by_number = np.argsort(tables["frames"])
    turn = Turn.of(tables["angles_rad"][by_number]).without(tables["blocked"])
    return turn, {name: table[by_number] for name, table in tables.items()}
