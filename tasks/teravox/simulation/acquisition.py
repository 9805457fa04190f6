"""How a simulated scan is meant to be taken, and what goes wrong."""

import cmath
from dataclasses import dataclass
from typing import Literal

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
    open_counts: float = 40_000
    """What the camera reads in the open beam, above its dark."""
    outer_views: float = 1
    """Every annulus but the inner one has this many times the frames."""
    outer_start_deg: float = 0.0
    """Each annulus starts this much later than the one inside it."""
    rise_px: float = 0.0
    """Of a helical scan: how far the frames move down the specimen in one turn."""

    def angles(self, annulus: int = 0) -> Float64:
        """Return the angles in degrees."""
        frames = round(self.frames * self.outer_views) if annulus else self.frames
        return np.arange(frames) * self.rotation_deg / frames + annulus * self.outer_start_deg

    def helix_px(self, annulus: int = 0) -> Float64:
        """Return how far each frame lies below the topmost."""
        down_px = self.angles(annulus) / 360 * self.rise_px
        return np.asarray(down_px - down_px.min())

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
        stacked_px = self.rows + (self.heights - 1) * (self.rows - self.height_overlap_px)
        return stacked_px + float(self.helix_px().max())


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
    displacement_px: float = 0.0
    """In each tile but the first, the specimen lies this far off in some direction across z."""
    lag_deg: float = 0.0
    """In each tile but the first, the true angles are off by 50 to 100% of this, either way."""
    creep_px: tuple[float, float] = (0.0, 0.0)
    """How far the picture drifts right and down in the course of each tile."""
    creep_bend: float = 0.0
    """From -1 to 1. The drift is even at 0, and at -1 it has died away by the end."""
    jitter_px: tuple[float, float] = (0.0, 0.0)
    """The sigma of each frame's own shift, across and along the axis."""
    distortion: float = 0.0
    """A pixel at r from the frame's middle sees r·(1 + distortion·(r / half the width)²)."""
    missing: tuple[str, ...] = ()
    """The names of tiles that were not saved."""
    stated_deg: float | None = None
    """The rotation that the files state, if it is not the true one."""
    flat_exposure: float = 1.0
    """Of the flats, over that of the projections."""
    saturation: int = 65535
    """The camera's largest count."""
    zinger_px: int = 1
    """The side of a zinger."""
    darks: Literal["frames", "summed", "numeric"] = "frames"
    """Or saved as one sum, in the EDF layout; or as a number beside zeros, in DXchange."""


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
    annulus: int = 0
    displaced_px: tuple[float, float] = (0.0, 0.0)
    """Of the specimen, along its own x and y."""
    lag_deg: float = 0.0
    """The true angles less the recorded ones."""


def place_tiles(setup: Setup, faults: Faults) -> list[TilePlacement]:
    """Place the tiles height by height from the top, each from the inner annulus outwards."""
    rng = np.random.default_rng([faults.seed, 0])
    slips_px = rng.uniform(-1, 1, (setup.heights, setup.annuli, 2)) * faults.slip_px
    slips_px[0, 0, 1] = 0
    if faults.rigid_rows:
        slips_px[:, :, 1] = slips_px[:, :1, 1]
    rng = np.random.default_rng([faults.seed, 3])
    tiles: list[TilePlacement] = []
    for height, annulus in np.ndindex(setup.heights, setup.annuli):
        axis_px = setup.axis_of_annulus_px(annulus)
        top_px = height * (setup.rows - setup.height_overlap_px)
        across_px, along_px = slips_px[height, annulus].tolist()
        name = f"z{height}_x{annulus}"
        displaced = cmath.rect(faults.displacement_px * bool(tiles), rng.uniform(0, 2 * np.pi))
        lag_deg = faults.lag_deg * bool(tiles) * rng.uniform(0.5, 1) * float(rng.choice([-1, 1]))
        place = axis_px + across_px, top_px + along_px, axis_px, top_px
        tiles.append(
            TilePlacement(name, *place, annulus, (displaced.real, displaced.imag), lag_deg)
        )
    return tiles


def true_views(setup: Setup, faults: Faults, tile: TilePlacement) -> tuple[Float64, Float64]:
    """Return each frame's true angle in degrees, and how far right and down its picture lies."""
    angles_deg = setup.angles(tile.annulus) + tile.lag_deg
    time = np.linspace(-0.5, 0.5, len(angles_deg))
    shifts_px = np.outer(time + faults.creep_bend * (time**2 - 1 / 12), faults.creep_px)
    rng = np.random.default_rng([faults.seed, 4, *tile.name.encode()])
    shifts_px += rng.normal(0, faults.jitter_px, shifts_px.shape)
    x_px, y_px = tile.displaced_px
    shifts_px[:, 0] += x_px * np.cos(np.radians(angles_deg)) + y_px * np.sin(np.radians(angles_deg))
    shifts_px[:, 1] -= setup.helix_px(tile.annulus)
    return angles_deg, shifts_px
