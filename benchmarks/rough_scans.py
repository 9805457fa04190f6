"""Draw small scans with random mixtures of faults, sizes and doses. A seed decides all."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from teravox.simulation.acquisition import Faults, Setup, place_tiles
from teravox.simulation.recording import Layout, write_scan
from teravox.simulation.tissue import Tissue

CURABLE = (
    "tube", "displacement", "angle lag", "drift", "tilt", "outer views", "helical",
    "large zingers", "gain errors", "numeric dark", "summed dark",
)  # fmt: skip
"""A scan with these alone should come out right. With the others it may be doubted or refused."""
OTHERS = ("jitter", "distortion", "missing tile", "flat exposure", "saturation", "angle range")
_PIXEL_UM = 10.0


@dataclass(frozen=True)
class RoughScan:
    setup: Setup
    faults: Faults
    tissue: Tissue
    kinds: tuple[str, ...]
    """The names of its faults."""

    @property
    def is_curable(self) -> bool:
        return bool(self.kinds) and set(self.kinds) <= set(CURABLE)

    @property
    def scored_slices(self) -> list[int]:
        """One in each height and each overlap; of a helix, three that have a whole turn."""
        setup = self.setup
        if setup.rise_px:
            ends = abs(setup.rise_px) + 2, setup.height_px - abs(setup.rise_px) - 3
            return [round(z) for z in np.linspace(*ends, 3)]
        step, overlap = setup.rows - setup.height_overlap_px, setup.height_overlap_px
        if setup.heights == 1:
            return [setup.rows // 2]
        return [round(z) for z in (step / 2, step + overlap / 2, setup.height_px - step / 2)]

    def write(self, folder: Path) -> Path:
        """Write the frames and their job, and return the job's file."""
        setup, faults = self.setup, self.faults
        layout: Layout = "nxtomo" if setup.rise_px else "dxchange"
        lines = ['output = "out"', "[scan]", 'files = ["scan/*"]', f"pixel_size_um = {_PIXEL_UM}"]
        if faults.darks == "summed":
            last_deg = (faults.stated_deg or setup.rotation_deg) * (1 - 1 / setup.frames)
            layout, lines = "edf", [*lines, f"angle_range_deg = [0, {last_deg}]"]
        write_scan(folder / "scan", self.tissue.specimen, setup, faults, layout)
        (folder / "job.toml").write_text("\n".join(lines) + "\n")
        return folder / "job.toml"

    def __str__(self) -> str:
        setup = self.setup
        offset = " offset" * (setup.radius_px > 0.6 * setup.columns)
        return (
            f"{setup.annuli}×{setup.heights} of {setup.columns}×{setup.rows}×{setup.frames}, "
            f"{setup.rotation_deg:g}°{offset}: {', '.join(self.kinds) or 'clean'}"
        )


def draw(seed: int, kinds: tuple[str, ...] | None = None) -> RoughScan:
    """Draw a scan: a quarter are clean, and the rest have up to three faults.

    Given `kinds`, the same scan has those faults in place of its own.
    """
    rng = np.random.default_rng([seed, 0])
    setup = _setup(rng)
    drawn = _kinds(rng, setup)
    kinds = drawn if kinds is None else kinds
    # Each fault has a stream of its own, so that it is the same in any mixture.
    changes: dict[str, Any] = {}
    for kind in kinds:
        changes |= _fault(kind, np.random.default_rng([seed, *kind.encode()]), setup)
    wall_px, circular_deg = changes.pop("wall_px", 0.0), setup.rotation_deg
    setup = replace(setup, **{key: changes.pop(key) for key in [*changes] if hasattr(setup, key)})
    if "stated_deg" in changes and setup.rise_px:
        changes["stated_deg"] *= setup.rotation_deg / circular_deg
    tissue = _tissue(rng, setup, wall_px)
    # The dose follows from a cell's contrast over the noise of a voxel, which is π/√(12·views)
    # times that of a line integral for a ramp filter (Kak and Slaney 1988, section 5.2).
    noise = tissue.per_mm * tissue.contrast * _PIXEL_UM / 1e3 / _log_uniform(rng, 6, 40)
    views = setup.frames * 180 / setup.rotation_deg
    photons = max(500, 2 * math.pi**2 / (12 * views * noise**2))
    faults = Faults(slip_px=1.5, photons=photons, seed=seed, **changes)
    return RoughScan(setup, faults, tissue, kinds)


def _setup(rng: np.random.Generator) -> Setup:
    annuli, heights, rotation_deg, is_offset = [
        (1, 1, 180, False), (1, 1, 180, False), (1, 1, 360, False), (1, 1, 360, True),
        (1, 2, 180, False), (1, 2, 360, True), (2, 1, 360, True), (2, 1, 360, True),
        (2, 2, 360, True),
    ][rng.integers(9)]  # fmt: skip
    columns = int(rng.integers(80, 112) if is_offset else rng.integers(128, 200))
    axis_px = rng.uniform(14, 22) if is_offset else (columns - 1) / 2 + rng.uniform(-4, 4)
    setup = Setup(
        annuli=annuli,
        heights=heights,
        columns=columns,
        rows=int(rng.integers(26, 33) if heights > 1 else rng.integers(20, 29)),
        rotation_deg=rotation_deg,
        annulus_overlap_px=int(rng.integers(26, 36)),
        height_overlap_px=int(rng.integers(11, 14)),
        axis_px=columns - 1 - axis_px if rng.random() < 0.5 else axis_px,
        flats=int(rng.integers(5, 12)),
        pixel_size_um=_PIXEL_UM,
        open_counts=round(_log_uniform(rng, 3000, 40_000)),
    )
    views = setup.radius_px * rng.uniform(*((1.3, 1.8) if annuli > 1 else (1.6, 2.6)))
    return replace(setup, frames=round(views * rotation_deg / 180))


def _kinds(rng: np.random.Generator, setup: Setup) -> tuple[str, ...]:
    tiles = setup.annuli * setup.heights
    applies = {
        "displacement": tiles > 1,
        "angle lag": tiles > 1,
        "outer views": setup.annuli > 1,
        "missing tile": tiles > 2,
        "helical": tiles == 1,
        "summed dark": tiles == 1,
    }
    pool = [kind for kind in (*CURABLE, *OTHERS) if applies.get(kind, True)]
    # Those that few scans can have are the likelier where they can.
    odds = np.array([(1 + (kind in applies)) * (1 if kind in CURABLE else 0.6) for kind in pool])
    count = rng.choice(4, p=[0.25, 0.3, 0.3, 0.15])
    kinds = [pool[i] for i in rng.choice(len(pool), count, replace=False, p=odds / odds.sum())]
    of_layouts = [kind for kind in kinds if kind in ("helical", "summed dark", "numeric dark")]
    return tuple(kind for kind in kinds if kind not in of_layouts[1:])


def _fault(kind: str, rng: np.random.Generator, setup: Setup) -> dict[str, Any]:
    """Draw the size of a fault, as fields of `Setup` and `Faults`."""

    def signed(low: float, high: float) -> float:
        return rng.uniform(low, high) * float(rng.choice([-1, 1]))

    match kind:
        case "tube":
            return {"wall_px": rng.uniform(3, 7)}
        case "displacement":
            return {"displacement_px": rng.uniform(1.5, 5)}
        case "angle lag":
            return {"lag_deg": rng.uniform(0.8, 2.5)}
        case "drift":
            return {"creep_px": (signed(2, 7), signed(0, 3)), "creep_bend": signed(0, 0.7)}
        case "tilt":
            return {"tilt_deg": signed(0.2, 1)}
        case "outer views":
            return {"outer_views": rng.choice([1.5, 2, 3]), "outer_start_deg": signed(0, 60)}
        case "helical":
            turns, frames = rng.uniform(2, 2.5), setup.frames * 360 / setup.rotation_deg
            frames, rise_px = round(frames * turns), signed(0.5, 0.85) * setup.rows
            return {"rise_px": rise_px, "frames": frames, "rotation_deg": round(360 * turns)}
        case "large zingers":
            return {"zingers": _log_uniform(rng, 1e-5, 1e-4), "zinger_px": int(rng.integers(2, 5))}
        case "gain errors":
            return {"gain_error": _log_uniform(rng, 0.002, 0.01)}
        case "numeric dark" | "summed dark":  # which matter at low counts
            return {"darks": kind.split()[0], "open_counts": round(rng.uniform(1500, 4000))}
        case "jitter":
            return {"jitter_px": (rng.uniform(0.5, 2), rng.choice([0, rng.uniform(0.2, 1)]))}
        case "distortion":
            return {"distortion": signed(0.015, 0.05)}
        case "missing tile":
            tiles = place_tiles(setup, Faults())
            return {"missing": (tiles[rng.integers(1, len(tiles))].name,)}
        case "flat exposure":
            return {"flat_exposure": math.exp(signed(0.08, 0.7)), "open_counts": 20_000}
        case "saturation":
            return {"saturation": 4095, "open_counts": round(4095 * rng.uniform(1.02, 1.3))}
        case "angle range":
            factors = [2 if setup.rotation_deg == 180 else 0.5, 1 + rng.uniform(0.03, 0.1)]
            return {"stated_deg": setup.rotation_deg * rng.choice(factors, p=[0.7, 0.3])}
    raise ValueError(f"no fault is called {kind}")


def _tissue(rng: np.random.Generator, setup: Setup, wall_px: float) -> Tissue:
    """Fit the specimen into the field, with air around it wherever it is displaced."""
    is_offset = setup.radius_px > 0.6 * setup.columns
    field_px = setup.radius_px if is_offset else setup.columns - 1 - setup.radius_px
    off_px, turn = rng.uniform(2, 5), rng.uniform(0, 2 * np.pi)
    radius_px = (field_px - off_px - 6) * rng.uniform(0.9, 1) - wall_px
    depth, contrast = rng.uniform(0.2, 0.7), rng.uniform(1.5, 3.5)
    return Tissue(
        radius_px=radius_px,
        height_px=setup.height_px,
        per_mm=depth / (2 * radius_px * _PIXEL_UM / 1e3) * (0.6 if wall_px else 1),
        contrast=contrast * (0.35 if wall_px else 1),
        spacing_px=min(rng.uniform(11, 18), radius_px / 5),  # so that every zone has cells
        centre_px=(off_px * math.cos(turn), off_px * math.sin(turn)),
        wall_px=wall_px,
        seed=int(rng.integers(2**31)),
    )


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))
