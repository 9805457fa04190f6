"""From phase steps to the line integrals that the iterations start from."""

import math

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float64
from teravox.boxes import Grid
from teravox.checks import Check
from teravox.darkfield.checks import noise_squares
from teravox.darkfield.description import SteppingScan
from teravox.darkfield.files import vectors
from teravox.darkfield.partition import CHANNELS, LIBRARY_BYTES
from teravox.darkfield.stepping import Contrasts, fit_steps
from teravox.errors import InputError
from teravox.stage import Estimate, Stage
from teravox.summary import Figure, Section, Summary, Table

_MOSTLY_MASKED = 0.5
_ALL_MASKED = 0.98
_MOST_LOST = 0.1
"""The share of the views that may be mostly masked."""


def read_noise_shares(folder: str) -> dict[str, float]:
    """Read the noise's share of each problem's norm. The first release's tasks measured none."""
    noted = storage.list_folder(f"{folder}/noise")
    if len(noted) < len(storage.list_folder(f"{folder}/masked")):
        return {}
    squares = [storage.read_json(entry.url) for entry in noted]
    return {
        problem: math.sqrt(math.fsum(one[problem] for one in squares)) / (norms[0] or 1)
        for problem, norms in vectors.read_norms(folder).items()
    }


class FitSteps(Stage):
    kind = "darkfield.fit_steps"
    has_checks = True

    source: SteppingScan
    binning: int
    min_visibility: float
    views_per_task: int

    @property
    def view_groups(self) -> Grid:
        detector = self.source.rows // self.binning, self.source.columns // self.binning
        return Grid((self.source.views, *detector), (self.views_per_task, *detector))

    def estimate(self) -> Estimate:
        source, tasks = self.source, len(self.view_groups)
        series = source.views + (source.views if source.has_reference_per_view else tasks)
        view_bytes = source.view_pixels * (3 * source.pixel_bytes + 8 // self.binning)
        fit_bytes = (48 * source.steps + 150) * self.view_groups[0].size // self.views_per_task
        fitted = source.views * source.view_pixels / self.binning**2
        return Estimate(
            tasks=tasks,
            memory_bytes=LIBRARY_BYTES + view_bytes + fit_bytes + 16 * self.view_groups[0].size,
            cpu_seconds=rates.STEP_READ_PIXEL * series * source.view_pixels
            + rates.STEP_FIT_PIXEL * fitted,
            read_bytes=series * source.view_pixels * source.pixel_bytes,
            written_bytes=8 * int(fitted) // source.steps,
            reads=series * (source.steps if source.series else 1),
            writes=5 * tasks,
        )

    def begin(self) -> int:
        from teravox.darkfield.files.scan import read_poses

        poses = read_poses(self.source)
        url = f"{self.folder}/poses.npz"
        storage.write_npz(url, vectors=poses.vectors, condition=poses.condition())
        return vectors.create_arrays(self.folder, dict.fromkeys(CHANNELS), self.view_groups)

    def run(self, index: int) -> None:
        from teravox.darkfield.files.scan import read_binned

        box = self.view_groups[index]
        scattering, absorption = np.empty((2, *box.shape), np.float32)
        series = read_binned(self.source, range(box.start[0], box.stop[0]), self.binning)
        for n, (steps, reference) in enumerate(series):
            contrasts = fit_steps(steps, reference, min_visibility=self.min_visibility)
            scattering[n] = -np.log(contrasts.dark_field)
            absorption[n] = -np.log(contrasts.transmission)
            if index == n == 0:
                storage.write(f"{self.folder}/contrasts.png", _side_by_side(contrasts))
        vectors.write_block(self.folder, "scattering", index, box, scattering)
        vectors.write_block(self.folder, "absorption", index, box, absorption)
        masked = np.isnan(scattering).mean(axis=(1, 2))
        storage.write_json(f"{self.folder}/masked/{index}.json", masked.tolist())
        noise = {"scattering": noise_squares(scattering), "absorption": noise_squares(absorption)}
        storage.write_json(f"{self.folder}/noise/{index}.json", noise)

    def finish(self) -> Summary:
        tasks = len(self.view_groups)
        files = (f"{self.folder}/masked/{index}.json" for index in range(tasks))
        masked = np.concatenate([storage.read_json(file) for file in files])
        if masked.mean() > _ALL_MASKED:
            raise InputError(
                f"{self.source.poses_url}: {masked.mean():.0%} of the pixels show no fringes. "
                "Check that the steps cover one period, or lower min_visibility or binning."
            )
        vectors.write_norms(self.folder, tasks, dict.fromkeys(CHANNELS, ()))
        condition = float(storage.read_npz(f"{self.folder}/poses.npz")["condition"])
        facts = {
            "views": self.source.views,
            "steps": self.source.steps,
            "masked_share": round(float(masked.mean()), 4),
            "condition_number": round(condition, 1),
        }
        table = Table(
            columns=("Views", "Steps", "Share of pixels masked", "Condition number of the poses"),
            rows=(tuple(facts.values()),),
        )
        caption = "The first view: transmission, differential phase and dark field."
        figure = Figure(file="contrasts.png", caption=caption)
        checks = self._coverage(), self._fringes(masked)
        section = Section(title="Phase steps", parts=(table, figure))
        return section.summary({"darkfield": facts}, _warnings(masked.tolist(), condition), checks)

    def _coverage(self) -> Check:
        from teravox.darkfield.poses import Poses, condition_check

        poses = Poses(storage.read_npz(f"{self.folder}/poses.npz")["vectors"])
        if not (check := condition_check(poses.condition())).failed:
            return check
        values = poses.singular_values()
        curve = {"poses": (np.arange(len(values)) + 1, values[0] / values)}
        plot = figures.plot_svg(curve, "Combination of coefficients", "Noise gain over the best")
        storage.write(f"{self.folder}/poses.svg", plot)
        return check.showing("poses.svg", "How well the poses determine the 15 coefficients.")

    def _fringes(self, masked: Float64) -> Check:
        lost = float(np.mean(masked > _MOSTLY_MASKED))
        check = Check.at_most(
            "fringes", 100 * lost, 100 * _MOST_LOST, "% of views",
            f"In {lost:.0%} of the views, most pixels show no fringes.",
            "Check that the steps cover one period and that the gratings moved, or lower "
            "darkfield.min_visibility or darkfield.binning.",
        )  # fmt: skip
        if not check.failed:
            return check
        curve = {"masked": (np.arange(len(masked)), 100 * masked)}
        storage.write(f"{self.folder}/masked.svg", figures.plot_svg(curve, "View", "Masked (%)"))
        return check.showing("masked.svg", "The pixels of each view that show no fringes.")


def _warnings(masked: list[float], condition: float) -> tuple[str, ...]:
    from teravox.darkfield.poses import condition_warnings

    warnings = condition_warnings(condition)
    if poor := [view for view, share in enumerate(masked) if share > _MOSTLY_MASKED]:
        warnings += (
            f"In {len(poor)} of {len(masked)} views, beginning with view {poor[0]}, most pixels "
            "show no fringes and were left out.",
        )
    return warnings


def _side_by_side(contrasts: Contrasts) -> bytes:
    panels = [
        figures.grey(contrasts.transmission, (0, 1.05)),
        figures.grey(contrasts.differential_phase_rad),
        figures.grey(contrasts.dark_field, (0, 1.05)),
    ]
    return figures.png(np.hstack([figures.enlarged(panel, 300) for panel in panels]), 1800)
