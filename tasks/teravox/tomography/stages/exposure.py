"""Find the air beside the specimen in a sample of frames, and judge the flats' exposure by it."""

from dataclasses import dataclass

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float32
from teravox.checks import Check
from teravox.frozen import Versioned
from teravox.parallel import in_threads
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.summary import Summary
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files.motions import read_geometry
from teravox.tomography.files.planes import FlatsRecord
from teravox.tomography.preprocessing import air
from teravox.tomography.preprocessing.air import AirWindow

EXPOSURE = "exposure"
NO_AIR = "The specimen or its container fills the field, which leaves no air."
STATE_IT = (
    "Set flats.exposure to the flats' exposure over the projections', which is 1 if they are alike."
)
_FRINGES = 0.02
"""How much brighter than the flats a part of a frame may be."""
_FIELD, _MOST_WALL = "field of view", 0.15
_DRIFT = 0.02
"""How much darker than the flats an ordinary beam leaves the air. More may be an even medium."""


class AirRecord(Versioned):
    windows: tuple[tuple[AirWindow, ...], ...]
    """For each tile."""
    depth: float
    """About the specimen's greatest line integral."""
    stated: float | None
    """`flats.exposure`."""
    checks: tuple[Check, ...]


def read_air(folder: str) -> AirRecord:
    return storage.read_model(f"{folder}/air.json", AirRecord)


@dataclass
class _Sample:
    name: str
    profiles: Float32
    blur: float
    record: FlatsRecord
    windows: tuple[AirWindow, ...] = ()
    is_unclear: bool = False

    def __post_init__(self) -> None:
        self.least, self.depth = air.extremes(self.profiles)


class Exposure(Stage):
    kind = "tomography.exposure"

    names: tuple[str, ...]
    flats: str
    geometry: str
    stated: float | None = None
    edge_is_air: bool = False
    profile_bytes: Unkeyed[int]
    """Of all tiles."""

    def estimate(self) -> Estimate:
        return Estimate(
            memory_bytes=self.profile_bytes + 12 * self.profile_bytes // len(self.names) + 10**7,
            cpu_seconds=rates.AIR_BYTE * self.profile_bytes,
            read_bytes=self.profile_bytes,
            reads=2 * len(self.names) + 1,
            writes=2,
        )

    def run(self, index: int) -> None:
        geometry = read_geometry(self.geometry)
        samples = list(in_threads(self._sample, range(len(self.names)), 8))
        depth = max(each.depth for each in samples)
        radius_px, sides = _outer_sides(geometry)
        for each, own in zip(samples, sides, strict=True):
            found = air.find_air(each.profiles, geometry.shape[0], own, radius_px, depth, each.blur)
            each.windows = tuple(found[0])
            # Frames that came normalised are taken at their word.
            each.is_unclear = found[1] and bool(each.record.set_frames)
        # Air that is never as bright as the flats looks just like a bath or a block of wax.
        dimming = min(air.least_level(s.profiles, geometry.shape[0], s.windows) for s in samples)
        if self.stated and dimming > min(_DRIFT, air.MOST_OFFSET * depth):
            for each in samples:
                each.windows = ()
        check, shown = self._judge(samples, depth, dimming > _DRIFT and not self.edge_is_air)
        if check.failed:
            check = self._with_picture(check, shown)
        checks = check, self._field_check(samples, sides)
        windows = tuple(each.windows for each in samples)
        record = AirRecord(windows=windows, depth=depth, stated=self.stated, checks=checks)
        storage.write_model(f"{self.folder}/air.json", record)

    def finish(self) -> Summary:
        return Summary(checks=read_air(self.folder).checks)

    def _sample(self, tile: int) -> _Sample:
        stored = storage.read_npz(f"{self.flats}/{tile}.npz")
        record = storage.read_model(f"{self.flats}/{tile}.json", FlatsRecord)
        profiles = stored["profiles"] - np.float32(np.log(self.stated or 1))
        return _Sample(self.names[tile], profiles, float(stored["blur"]), record)

    def _judge(self, samples: list[_Sample], depth: float, is_dim: bool) -> tuple[Check, _Sample]:
        """Make the check, and choose the tile that shows it best."""
        if levels := [(w.level, w.sigma, each) for each in samples for w in each.windows]:
            level = float(np.mean([own[0] for own in levels]))
            sigma, shown = levels[0][1:]
            finding = f"In a sample of frames, air transmits {np.exp(-level):.3g}."
            if self.stated is None and is_dim:
                finding = (
                    f"The edge of the field is even and transmits {np.exp(-level):.3g}. It was "
                    "taken for air and put at zero, which is wrong if it is a bath, wax or a tube."
                )
                advice = (
                    "If it is air, the flats had a longer exposure or a stronger beam and the "
                    'values are right: set flats.exposure = "air". If not, set flats.exposure = 1.'
                )
                return Check(name=EXPOSURE, status="failed", finding=finding, advice=advice), shown
            if self.stated is None:
                return Check.note(EXPOSURE, finding, np.exp(-level), "times"), shown
            advice = (
                f"The flats had another exposure. Leave flats.exposure out, or set it to "
                f"{self.stated * np.exp(level):.3g}."
            )
            limit = air.MOST_OFFSET * depth + 4 * sigma
            percent = 100 / max(depth, 1e-6)
            check = Check.at_most(
                EXPOSURE, abs(level) * percent, limit * percent, "%", finding, advice
            )
            return check, shown
        shown = min(samples, key=lambda each: each.least)
        finding = f"The brightest part of {shown.name} transmits {np.exp(-shown.least):.3g}"
        if shown.least < -_FRINGES - air.MOST_OFFSET * depth and not shown.record.from_air:
            finding += ", more than the flats do, and there is no air to correct that by."
            advice = f"The flats had a shorter exposure or a weaker beam. {STATE_IT}"
        elif self.stated is None and shown.record.from_air:
            finding = "There are no flats, and no air at the edge of the field to stand for them."
            advice = "All values are too low by an unknown amount. Give scan.flats."
        elif self.stated is None and any(each.is_unclear for each in samples):
            finding += ", and the edge of the field may be air or a wide, even container."
            advice = f"If it is air, the flats had another exposure. {STATE_IT}"
        else:
            return Check.not_applicable(EXPOSURE, NO_AIR), shown
        return Check(name=EXPOSURE, status="failed", finding=finding, advice=advice), shown

    def _field_check(self, samples: list[_Sample], sides: list[list[str]]) -> Check:
        """Judge the guess that the reconstruction makes of what lies outside the field."""
        if any(each.windows for each in samples):
            return Check(name=_FIELD, status="passed", finding="The field reaches the air.")
        rims = [(each, side) for each, own in zip(samples, sides, strict=True) for side in own]
        shares = [air.wall_share(each.profiles, side) for each, side in rims]
        if max(shares, default=0) <= _MOST_WALL:
            finding = (
                "What lies outside the field is taken for a solid cylinder. Detail is right, but "
                "the values may have a smooth offset."
            )
            return Check.note(_FIELD, f"{NO_AIR} {finding}")
        shown, side = rims[int(np.argmax(shares))]
        finding = (
            f"The {side} edge of {shown.name} cuts something hollow, such as a tube. What lies "
            "outside cannot be guessed: detail is right, but the values have a smooth offset."
        )
        advice = "For true values, scan a wider field: a full turn with the axis near one edge."
        check = Check.at_most(_FIELD, 100 * max(shares), 100 * _MOST_WALL, "%", finding, advice)
        return self._with_picture(check, shown)

    def _with_picture(self, check: Check, shown: _Sample) -> Check:
        usual = air.usual_profile(shown.profiles)
        line = np.exp(-usual[usual.mean(axis=1).argmin()])
        columns = np.arange(len(line))
        curves = {"projections": (columns, line), "flats": (columns, np.ones_like(line))}
        plot = figures.plot_svg(curves, "column", "transmission")
        name = f"{check.name.replace(' ', '-')}.svg"
        storage.write(f"{self.folder}/{name}", plot)
        return check.showing(name, f"The brightest rows of {shown.name}, over the turn.")


def _outer_sides(geometry: MosaicGeometry) -> tuple[float, list[list[str]]]:
    """Find the field's radius, and the sides of each tile that lie at its rim."""
    (rows, columns), tiles = geometry.shape, range(geometry.positions * geometry.distances)
    corners = np.full(2, rows / 2), np.array([0, columns - 1.0])
    reaches_px = np.array([geometry.pose(tile).from_frame(*corners)[1] for tile in tiles])
    radius_px = float(np.abs(reaches_px).max())
    at_rim = reaches_px * [-1, 1] > max(0.6 * radius_px, radius_px - columns / 2)
    return radius_px, [
        [s for s, on in zip(("left", "right"), own, strict=True) if on] for own in at_rim
    ]
