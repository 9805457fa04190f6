"""The fitted geometry in words and tables, with its uncertainties."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64
from teravox.summary import Section, Summary, Table
from teravox.tomography.alignment.geometry import AlignmentFit, in_degrees
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.terms import (
    AXIS,
    DISTORTION,
    DRIFT_DOWN,
    LAG,
    MOVED_X,
    MOVED_Y,
    PER_TILE,
    TOP,
    shift_design,
)
from teravox.tomography.stitching.gains import find_seams

_MOST_WARNINGS_OF_A_KIND = 3
_UNSURE_PX = 0.3


@dataclass(frozen=True)
class Report:
    solution: AlignmentFit
    geometry: MosaicGeometry
    """As it will be used."""
    names: tuple[str, ...]
    has_motors: bool
    centre_px: float | None
    """As the job gives it."""

    def summary(self, rotation_sense: str, is_measured: bool, found: Summary) -> Summary:
        """Describe the fit. `is_measured`: the job gave the distortion. `found` has checks."""
        geometry = self.geometry
        reference, canvas = geometry.reference, geometry.canvas()
        centre_px = geometry.axes_px[reference] if self.centre_px is None else self.centre_px
        tiles = [
            {
                "name": name,
                "axis_px": round(geometry.axes_px[tile], 3),
                "top_px": round(geometry.top_on_axis_px(tile), 3),
                **self._terms_of(tile),
            }
            for tile, name in enumerate(self.names)
        ]
        result = {
            "centre_px": round(centre_px, 3),
            "tilt_deg": in_degrees(geometry.tilt_rad),
            "rotation_sense": rotation_sense,
            "size_px": [canvas.columns, len(canvas.v)],
            "distortion_px": round(float(self.solution.fit.values[DISTORTION]), 3),
            "tiles": tiles,
            **found.result,
        }
        parts = (
            self._about_centre(centre_px, self.names[reference]),
            self._about_tilt(),
            self._about_distortion(is_measured),
            _about_joining(geometry),
            f"The sense of rotation was taken as {rotation_sense}. Files do not record it, "
            "and the wrong one mirrors the specimen: scan.rotation_sense changes it.",
            *self._motion_table(),
            self._table(),
        )
        section = Section(title="Geometry", parts=parts)
        return section.summary({"geometry": result}, self._warnings(), found.checks)

    def _about_centre(self, centre_px: float, name: str) -> str:
        reference = self.solution.geometry.reference
        found_px = self.solution.geometry.axes_px[reference]
        sigma_px = max(self.solution.sigma_px(reference, AXIS), 0.01)
        found = f"{found_px:.2f} ± {sigma_px:.2f}"
        if self.centre_px is not None:
            data = f" The data say {found}." if self.solution.axis_found else ""
            return f"The job puts the axis at column {centre_px:g} of {name}.{data}"
        if self.solution.axis_found:
            return f"The axis was found at column {found} of {name}."
        return f"The axis was not found, and is assumed at column {centre_px:.2f} of {name}."

    def _about_tilt(self) -> str:
        tilt_rad, half_width = self.geometry.tilt_rad, (self.geometry.shape[1] - 1) / 2
        done = (
            f"It is corrected by {in_degrees(tilt_rad):g}°." if tilt_rad else "It is not corrected."
        )
        if (tilt := self.solution.fit.of_kind("tilt")) is None:
            return f"The tilt of the axis could not be measured. {done}"
        value, sigma = (in_degrees(each / half_width) for each in tilt)
        return f"The tilt of the axis measures {value:.4f}° ± {sigma:.4f}°. {done}"

    def _about_distortion(self, is_measured: bool) -> str:
        if is_measured and (given := self.geometry.distortion):
            largest_px = given.largest_px(self.geometry.shape).max()
            return f"The distortion that the job gives is corrected, by up to {largest_px:.2f} px."
        if (term := self.solution.fit.of_kind("distortion")) is None:
            return "Radial distortion was not measured, and is not corrected."
        done = "It is corrected." if self.geometry.distortion else "It is not corrected."
        measured = f"{term[0]:.2f} ± {term[1]:.2f} px"
        return f"Radial distortion measures {measured} at the frame's sides. {done}"

    def _motion_of(self, tile: int) -> dict[str, Float64]:
        """List (value, standard deviation) of the terms in use for a tile."""
        unit, ends = np.eye(PER_TILE), shift_design(np.zeros(2), np.array([-1.0, 1.0]))
        combinations = {
            "angle_offset_deg": np.degrees(unit[[LAG]] / self.solution.radius_px),
            "displacement_px": unit[[MOVED_X, MOVED_Y]],
            "drift_px": (ends[1] - ends[0])[::-1],
        }
        fit, mapping = self.solution.fit, self.solution.model.of_tile(tile)
        drifts = self.solution.parameters(tile)[DRIFT_DOWN:].any()
        return {
            name: np.array([(row @ fit.values, fit.sigma(row)) for row in rows @ mapping])
            for name, rows in combinations.items()
            if (rows @ mapping @ fit.values).any() or (drifts and name == "drift_px")
        }

    def _terms_of(self, tile: int) -> dict[str, object]:
        terms: dict[str, object] = {}
        for name, table in self._motion_of(tile).items():
            values, sigmas = np.squeeze(table.round(4)).T.tolist()
            stem, unit = name.rsplit("_", 1)
            terms |= {name: values, f"{stem}_sigma_{unit}": sigmas}
        return terms

    def _motion_table(self) -> list[Table | str]:
        rows = []
        for tile, name in enumerate(self.names):
            if own := self._motion_of(tile):
                cells = (
                    own.get(key, ()) for key in ("angle_offset_deg", "displacement_px", "drift_px")
                )
                rows.append((name, *(", ".join(f"{v:.3f} ± {s:.3f}" for v, s in c) for c in cells)))
        if not rows:
            return ["No angle offset, displacement or drift is corrected."]
        table = Table(
            columns=(
                "Tile",
                "Angle offset (°)",
                "Displacement x, y (px)",
                "Drift right, down (px)",
            ),
            rows=tuple(rows),
            caption="What is corrected, with one standard deviation. The angle offset and the "
            f"specimen's displacement count from {self.names[self.solution.model.reference]}. The "
            "drift is that of the picture from a tile's first frame to its last.",
        )
        return [table]

    def _table(self) -> Table:
        motors, geometry = self.solution.motor_geometry, self.geometry
        rows = tuple(
            (
                name,
                f"{motors.axes_px[tile]:.2f}" if self.has_motors else "",
                f"{geometry.axes_px[tile]:.2f} ± {self.solution.sigma_px(tile, AXIS):.2f}",
                f"{motors.tops_px[tile] - motors.tops_px[geometry.reference]:.2f}",
                f"{geometry.top_on_axis_px(tile):.2f} ± {self.solution.sigma_px(tile, TOP):.2f}",
            )
            for tile, name in enumerate(self.names)
        )
        return Table(
            columns=("Tile", "Axis by motor", "Axis found", "Top by motor", "Top found"),
            rows=rows,
            caption="In pixels, with one standard deviation: the axis's column in each tile, and "
            "the row at which the tile begins. A deviation of pixels means that the motor stands.",
        )

    def _warnings(self) -> list[str]:
        warnings, kinds = [], Counter[str]()
        for text, tiles in self.solution.doubts:
            kinds[text] += 1
            if kinds[text] <= _MOST_WARNINGS_OF_A_KIND:
                warnings.append(text.format(*(self.names[tile] for tile in tiles)))
        if more := len(self.solution.doubts) - len(warnings):
            warnings.append(f"{more} more overlaps are in doubt: see the table of tiles.")
        if not self.solution.axis_found and self.centre_px is None:
            assumed = "where the motors say" if self.has_motors else "in the middle of the detector"
            warnings.append(
                f"No opposite views match, so the axis is assumed {assumed}. Check the slices, "
                "and set scan.centre_px."
            )
        sigma_px = self.solution.sigma_px(self.solution.geometry.reference, AXIS)
        if self.solution.axis_found and self.centre_px is None and sigma_px > _UNSURE_PX:
            warnings.append(
                f"The centre is known only to ± {sigma_px:.1f} px. Compare centres with "
                "`teravox preview`, and set scan.centre_px."
            )
        if self.solution.signs[1] < 0:
            warnings.append("The tiles match only with the sideways motor reversed, so it was.")
        return warnings


def _about_joining(geometry: MosaicGeometry) -> str:
    canvas = geometry.canvas()
    size = f"The projections are {canvas.columns} × {len(canvas.v)} pixels."
    if geometry.turns:
        rise_px = np.ptp(geometry.travel_px(geometry.reference))
        return f"{size} The helix rises by {rise_px:.1f} rows in {geometry.turns:.2f} turns."
    across_axis = [seam for seam in find_seams(geometry, canvas.v) if seam.side < 0]
    if not across_axis:
        return size
    overlap_px = max(float(np.diff(seam.box[1])[0]) for seam in across_axis) + 1
    return f"{size} The two halves of the turn are joined over {overlap_px:.0f} columns."
