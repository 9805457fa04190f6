"""Fit one model to all overlaps and opposite views, and store each frame's place."""

from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from teravox import storage
from teravox.errors import InputError
from teravox.stage import Estimate, Stage, Unkeyed
from teravox.summary import Summary
from teravox.tomography.alignment.angles import TURN
from teravox.tomography.alignment.distortion import Distortion
from teravox.tomography.alignment.geometry import AlignmentFit, solve, with_centre
from teravox.tomography.alignment.layout import MosaicGeometry, Motors
from teravox.tomography.alignment.terms import Kind, shift_design
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.motions import read_motion, write_shifts
from teravox.tomography.stages.geometry import checks
from teravox.tomography.stages.geometry.report import Report
from teravox.tomography.stages.matching import read_matches

_TILT_AGREEMENT_PX = 10
"""Further from the given centre, what was found is another axis and its tilt means nothing."""


class SolveGeometry(Stage):
    kind = "tomography.geometry"
    has_checks = True
    revision, resumes_earlier = 2, True
    kept = True

    names: tuple[str, ...]
    motors: Motors
    has_motors: bool
    """Otherwise `motors` puts the axis in the middle."""
    matches: str
    motion: str | None = None
    kinds: tuple[Kind, ...] = ("tilt",)
    distortion: Distortion | None = None
    folded: bool
    centre_px: float | None
    tilt_deg: float | None
    rotation_sense: Literal["normal", "reversed"]
    warnings: Unkeyed[tuple[str, ...]] = Field((), alias="notes")
    """What was assumed in planning."""

    def estimate(self) -> Estimate:
        count = len(self.names)
        return Estimate(
            memory_bytes=5 * 10**7 + 8000 * count**2,
            cpu_seconds=0.1 + 0.003 * count**2,
            reads=5 * count,
            writes=2 + count,
        )

    def run(self, index: int) -> None:
        solution = self._solve(None if self.tilt_deg is None else float(np.radians(self.tilt_deg)))
        geometry = solution.geometry
        if self.centre_px is not None:
            astray = abs(self.centre_px - geometry.axes_px[geometry.reference]) > _TILT_AGREEMENT_PX
            if astray and self.tilt_deg is None:
                geometry = self._solve(0.0).geometry
            geometry = with_centre(geometry, self.centre_px)
        self._refuse_gaps(geometry)
        geometry = geometry.model_copy(
            update={"distortion": self.distortion or geometry.distortion}
        )
        found = Summary()
        if self.motion:
            paths, records = zip(
                *(read_motion(self.motion, t) for t in range(len(self.names))), strict=True
            )
            geometry, moving = _in_motion(geometry, solution, paths)
            for tile, path in enumerate(moving if geometry.travels_px else ()):
                write_shifts(self.folder, tile, path.shifts_px)
            profiles = np.array([record.attenuations for record in records])
            coverage, complete_px = checks.coverage(self.folder, geometry, moving, profiles)
            geometry = geometry.model_copy(
                update={"complete_px": complete_px if geometry.turns else None}
            )
            is_half_turn = not (self.folded or paths[0].turn.is_full)
            placing = checks.placing(
                self.folder, solution, self.names, profiles, self.centre_px, is_half_turn
            )
            found = Summary(result={"complete_z_px": complete_px}, checks=(*placing, coverage))
        report = Report(solution, geometry, self.names, self.has_motors, self.centre_px)
        storage.write_model(f"{self.folder}/geometry.json", geometry)
        summary = report.summary(self.rotation_sense, bool(self.distortion), found)
        storage.write_model(f"{self.folder}/summary.json", summary)

    def finish(self) -> Summary:
        return storage.read_model(f"{self.folder}/summary.json", Summary)

    def _solve(self, tilt_rad: float | None) -> AlignmentFit:
        pairs, axes = read_matches(self.matches, self.motors)
        return solve(self.motors, pairs, axes, self.folded, tilt_rad, self.kinds)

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


def _in_motion(
    geometry: MosaicGeometry, solution: AlignmentFit, paths: tuple[Trajectory, ...]
) -> tuple[MosaicGeometry, list[Trajectory]]:
    """Add the fitted motion to that known before. A helix begins at its topmost frame."""
    moving = []
    for tile, path in enumerate(paths):
        angles_rad = path.angles_rad + geometry.lag_rad(tile)
        fitted_px = shift_design(angles_rad, path.times) @ solution.parameters(tile)
        moving.append(
            replace(path, angles_rad=angles_rad, shifts_px=(path.shifts_px + fitted_px).round(4))
        )
    if not any(path.shifts_px.any() for path in moving):
        return geometry, moving
    reference, turns = moving[geometry.reference], 0.0
    if reference.is_helical:
        turns, top_px = float(np.ptp(reference.views_rad) / TURN), reference.shifts_px[:, 0].max()
        moving = [replace(path, shifts_px=path.shifts_px - [top_px, 0]) for path in moving]
    travels_px = tuple(
        (float(p.shifts_px[:, 0].min()), float(p.shifts_px[:, 0].max())) for p in moving
    )
    return geometry.model_copy(update={"travels_px": travels_px, "turns": turns}), moving
