"""From phase steps to the line integrals that the iterations start from."""

import numpy as np

from teravox import figures, rates, storage
from teravox.boxes import Grid
from teravox.darkfield.description import SteppingScan
from teravox.darkfield.files import vectors
from teravox.darkfield.partition import CHANNELS, LIBRARY_BYTES
from teravox.darkfield.stepping import Contrasts, fit_steps
from teravox.errors import InputError
from teravox.stage import Estimate, Stage
from teravox.summary import Figure, Section, Summary, Table

_MOSTLY_MASKED = 0.5
_ALL_MASKED = 0.98


class FitSteps(Stage):
    kind = "darkfield.fit_steps"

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
        section = Section(title="Phase steps", parts=(table, figure))
        return section.summary({"darkfield": facts}, _warnings(masked.tolist(), condition))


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
    zoom = max(1, 300 // max(panels[0].shape))
    return figures.png(np.hstack(panels).repeat(zoom, axis=0).repeat(zoom, axis=1), 1800)
