"""How a simulated scan is meant to be taken, and what goes wrong."""

from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64


@dataclass(frozen=True)
class Setup:
    annuli: int = 1
    heights: int = 1
    columns: int = 96
    rows: int = 32
    frames: int = 360
    rotation_deg: float = 360
    """Covered in even steps, the end left out."""
    annulus_overlap_px: float = 24
    height_overlap_px: float = 14
    axis_px: float | None = None
    """The axis's column in the inner annulus; the others go on from its far side.

    By default the middle for a half turn, and half an overlap from the left for a full one.
    """
    flats: int = 8
    """In each of the sets before and after a tile; there are as many darks."""
    pixel_size_um: float = 5.0
    energy_kev: float = 20.0
    distance_mm: float = 0.0
    """Above 0, the wave is propagated that far and shows fringes."""
    delta_beta: float = 100.0

    def angles(self) -> Float64:
        """Return the angles in degrees."""
        return np.arange(self.frames) * self.rotation_deg / self.frames

    def axis_of_annulus_px(self, annulus: int) -> float:
        middle_px = (self.columns - 1) / 2
        usual_px = (self.annulus_overlap_px - 1) / 2 if self.rotation_deg > 270 else middle_px
        inner_px = usual_px if self.axis_px is None else self.axis_px
        outwards = -1 if inner_px <= middle_px else 1
        return inner_px + outwards * annulus * (self.columns - self.annulus_overlap_px)

    @property
    def radius_px(self) -> float:
        """How far from the axis the outer annulus reaches."""
        axis_px = self.axis_of_annulus_px(self.annuli - 1)
        return max(axis_px, self.columns - 1 - axis_px)

    @property
    def height_px(self) -> float:
        return self.rows + (self.heights - 1) * (self.rows - self.height_overlap_px)


@dataclass(frozen=True)
class Faults:
    """By default none, but for counts being rounded to integers."""

    slip_px: float = 0.0
    """Each tile lies up to this far from where its motors say, across and along the axis.

    The first tile slips across only, so that its top row is the specimen's z = 0.
    """
    rigid_rows: bool = False
    """The tiles of one height share their slip along the axis."""
    tilt_deg: float = 0.0
    """Of the axis in the detector's plane. Positive: it lies further right in lower rows."""
    photons: float | None = None
    """Per pixel of an open frame. None: no noise."""
    gain_error: float = 0.0
    """The sigma of a fixed gain per pixel that the flats miss, which makes ring artefacts."""
    zingers: float = 0.0
    """The share of pixels that are saturated in any one frame."""
    drift: float = 0.0
    """The beam's relative change in brightness from the flats before a tile to those after."""
    wobble_px: float = 0.0
    """How far the beam's stripes wander up and down from frame to frame."""
    seed: int = 0


@dataclass(frozen=True)
class TilePlacement:
    """Where a tile truly lies, and where its motors say that it does."""

    name: str
    axis_px: float
    """The axis's column in this tile, at z = 0."""
    top_px: float
    """The z of the tile's top row, on the axis."""
    motor_axis_px: float
    motor_top_px: float


def place_tiles(setup: Setup, faults: Faults) -> list[TilePlacement]:
    """Place the tiles height by height from the top, each from the inner annulus outwards."""
    rng = np.random.default_rng([faults.seed, 0])
    slips_px = rng.uniform(-1, 1, (setup.heights, setup.annuli, 2)) * faults.slip_px
    slips_px[0, 0, 1] = 0
    if faults.rigid_rows:
        slips_px[:, :, 1] = slips_px[:, :1, 1]
    tiles = []
    for height, annulus in np.ndindex(setup.heights, setup.annuli):
        axis_px = setup.axis_of_annulus_px(annulus)
        top_px = height * (setup.rows - setup.height_overlap_px)
        across_px, along_px = slips_px[height, annulus].tolist()
        name = f"z{height}_x{annulus}"
        tiles.append(TilePlacement(name, axis_px + across_px, top_px + along_px, axis_px, top_px))
    return tiles
