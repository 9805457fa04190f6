"""Solve for every tile's position, and report its uncertainty."""

from collections import Counter
from typing import Literal

import numpy as np
from pydantic import Field

from teravox import storage
from teravox.errors import InputError
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.summary import Section, Summary, Table
from teravox.tomography.alignment.geometry import AlignmentFit, in_degrees, solve, with_centre
from teravox.tomography.alignment.layout import MosaicGeometry, Motors
from teravox.tomography.stages.matching import read_matches
from teravox.tomography.stitching.gains import find_seams

_MOST_WARNINGS_OF_A_KIND = 3
_UNSURE_PX = 0.3
_TILT_AGREEMENT_PX = 10
"""Further from the given centre, what was found is another axis and its tilt means nothing."""


def read_geometry(folder: str) -> MosaicGeometry:
    return storage.read_model(f"{folder}/geometry.json", MosaicGeometry)


class SolveGeometry(Stage):
    kind = "tomography.geometry"
    kept = True

    names: tuple[str, ...]
    motors: Motors
    has_motors: bool
    """Otherwise `motors` puts the axis in the middle."""
    matches: str
    folded: bool
    centre_px: float | None
    tilt_deg: float | None
    rotation_sense: Literal["normal", "reversed"]
    warnings: Unkeyed[tuple[str, ...]] = Field((), alias="notes")
    """What was assumed in planning."""

    def estimate(self) -> Estimate:
        return Estimate(cpu_seconds=0.1, reads=3 * len(self.names), writes=2)

    def run(self, index: int) -> None:
        solution = self._solve(None if self.tilt_deg is None else float(np.radians(self.tilt_deg)))
        geometry = solution.geometry
        if self.centre_px is not None:
            astray = abs(self.centre_px - geometry.axes_px[geometry.reference]) > _TILT_AGREEMENT_PX
            if astray and self.tilt_deg is None:
                geometry = self._solve(0.0).geometry
            geometry = with_centre(geometry, self.centre_px)
        self._refuse_gaps(geometry)
        storage.write_model(f"{self.folder}/geometry.json", geometry)
        storage.write_model(f"{self.folder}/summary.json", self._summary(solution, geometry))

    def finish(self) -> Summary:
        return storage.read_model(f"{self.folder}/summary.json", Summary)

    def _solve(self, tilt_rad: float | None) -> AlignmentFit:
        return solve(self.motors, *read_matches(self.matches, self.motors), self.folded, tilt_rad)

    def _refuse_gaps(self, geometry: MosaicGeometry) -> None:
        last_px = geometry.shape[1] - 1
        axes_px = np.array(geometry.axes_px)
        outside_px = np.maximum(-axes_px, axes_px - last_px).min()
        if outside_px > 0.5:
            raise InputError(
                f"The axis lies {outside_px:.0f} px outside {self.names[geometry.reference]}, the "
                "tile nearest to it, so opposite views do not overlap. Add the inner annulus to "
                "scan.files, or set scan.centre_px."
            )

    def _summary(self, solution: AlignmentFit, geometry: MosaicGeometry) -> Summary:
        reference, canvas = geometry.reference, geometry.canvas()
        centre_px = geometry.axes_px[reference] if self.centre_px is None else self.centre_px
        tiles = [
            {
                "name": name,
                "axis_px": round(geometry.axes_px[tile], 3),
                "top_px": round(geometry.top_on_axis_px(tile), 3),
            }
            for tile, name in enumerate(self.names)
        ]
        result = {
            "centre_px": round(centre_px, 3),
            "tilt_deg": in_degrees(geometry.tilt_rad),
            "rotation_sense": self.rotation_sense,
            "size_px": [canvas.columns, len(canvas.v)],
            "tiles": tiles,
        }
        parts = (
            self._about_centre(solution, centre_px, self.names[reference]),
            self._about_tilt(solution, geometry),
            _about_joining(geometry),
            f"The sense of rotation was taken as {self.rotation_sense}. Files do not record it, "
            "and the wrong one mirrors the specimen: scan.rotation_sense changes it.",
            self._table(solution, geometry),
        )
        section = Section(title="Geometry", parts=parts)
        return section.summary({"geometry": result}, self._warnings(solution))

    def _about_centre(self, solution: AlignmentFit, centre_px: float, name: str) -> str:
        reference = solution.geometry.reference
        found_px, sigma_px = solution.geometry.axes_px[reference], solution.sigmas_px[reference, 1]
        found = f"{found_px:.2f} ± {sigma_px:.2f}"
        if self.centre_px is not None:
            data = f" The data say {found}." if solution.axis_found else ""
            return f"The job puts the axis at column {centre_px:g} of {name}.{data}"
        if solution.axis_found:
            return f"The axis was found at column {found} of {name}."
        return f"The axis was not found, and is assumed at column {centre_px:.2f} of {name}."

    def _about_tilt(self, solution: AlignmentFit, geometry: MosaicGeometry) -> str:
        applied = f"{in_degrees(geometry.tilt_rad):g}°"
        done = f"It is corrected by {applied}." if geometry.tilt_rad else "It is not corrected."
        if (tilt := solution.tilt_rad) is None:
            return f"The tilt of the axis could not be measured. {done}"
        measured = f"{in_degrees(tilt.value):.4f}° ± {in_degrees(tilt.sigma):.4f}°"
        return f"The tilt of the axis measures {measured}. {done}"

    def _table(self, solution: AlignmentFit, geometry: MosaicGeometry) -> Table:
        motors = solution.motor_geometry
        rows = tuple(
            (
                name,
                f"{motors.axes_px[tile]:.2f}" if self.has_motors else "",
                f"{geometry.axes_px[tile]:.2f} ± {solution.sigmas_px[tile, 1]:.2f}",
                f"{motors.tops_px[tile] - motors.tops_px[geometry.reference]:.2f}",
                f"{geometry.top_on_axis_px(tile):.2f} ± {solution.sigmas_px[tile, 0]:.2f}",
            )
            for tile, name in enumerate(self.names)
        )
        return Table(
            columns=("Tile", "Axis by motor", "Axis found", "Top by motor", "Top found"),
            rows=rows,
            caption="In pixels, with one standard deviation: the axis's column in each tile, and "
            "the row at which the tile begins. A deviation of pixels means that the motor stands.",
        )

    def _warnings(self, solution: AlignmentFit) -> list[str]:
        warnings, kinds = [], Counter[str]()
        for text, tiles in solution.doubts:
            kinds[text] += 1
            if kinds[text] <= _MOST_WARNINGS_OF_A_KIND:
                warnings.append(text.format(*(self.names[tile] for tile in tiles)))
        if more := len(solution.doubts) - len(warnings):
            warnings.append(f"{more} more overlaps are in doubt: see the table of tiles.")
        if not solution.axis_found and self.centre_px is None:
            assumed = "where the motors say" if self.has_motors else "in the middle of the detector"
            warnings.append(
                f"No opposite views match, so the axis is assumed {assumed}. Check the slices, "
                "and set scan.centre_px."
            )
        sigma_px = solution.sigmas_px[solution.geometry.reference, 1]
        if solution.axis_found and self.centre_px is None and sigma_px > _UNSURE_PX:
            warnings.append(
                f"The centre is known only to ± {sigma_px:.1f} px. Compare centres with "
                "`teravox preview`, and set scan.centre_px."
            )
        if solution.signs[1] < 0:
            warnings.append("The tiles match only with the sideways motor reversed, so it was.")
        return warnings


def _about_joining(geometry: MosaicGeometry) -> str:
    canvas = geometry.canvas()
    size = f"The projections are {canvas.columns} × {len(canvas.v)} pixels."
    across_axis = [seam for seam in find_seams(geometry, canvas.v) if seam.side < 0]
    if not across_axis:
        return size
    overlap_px = max(float(np.diff(seam.box[1])[0]) for seam in across_axis) + 1
    return f"{size} The two halves of the turn are joined over {overlap_px:.0f} columns."
