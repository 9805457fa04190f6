"""Stitch, filter and store the projections, a band of rows and a run of angles at a time."""

from dataclasses import replace

import numpy as np

from teravox import storage
from teravox.arrays import as_slice, binned, common, widened
from teravox.errors import InputError
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.stage import Estimate, Unkeyed
from teravox.summary import Summary
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.files import projections as store
from teravox.tomography.files.projections import Cone, Projections
from teravox.tomography.files.surveys import read_survey
from teravox.tomography.phase import retrieval as phase
from teravox.tomography.phase.optics import Optics
from teravox.tomography.quality.consistency import row_moments
from teravox.tomography.settings import PhaseSettings, Span
from teravox.tomography.stages.exposure import read_air
from teravox.tomography.stages.row_range import RowRangeStage
from teravox.tomography.stages.stitch import report, view_checks
from teravox.tomography.stages.stitch.band import Mosaic
from teravox.tomography.stages.stitch.levelling import exposure_checks, levelled
from teravox.tomography.stages.views import choose_views


class Blocks(Frozen):
    """How the planner cut the work, and its estimate."""

    bands: int
    views: int
    """The most in one block."""
    estimate: Unkeyed[Estimate]


class Stitch(RowRangeStage):
    kind = "tomography.stitch"
    revision = 2
    resumes_earlier = True

    means: str
    rings: str | None
    exposure: str | None = None
    """Where the air was found. Without it, views are neither levelled nor checked."""
    optics: Optics
    phase: PhaseSettings
    binning: int
    crop_rows: Span | None
    """After binning."""
    blocks: Blocks

    def estimate(self) -> Estimate:
        return self.blocks.estimate

    def begin(self) -> int:
        geometry = self.mosaic()
        rows = self._stored_rows(geometry)
        tiles = list(self.row_range.rows(geometry))
        found = in_threads(lambda tile: read_survey(self.means, tile), tiles, 8)
        surveys = dict(zip(tiles, found, strict=True))
        views = choose_views(
            geometry, self.row_range.patch(geometry).v, surveys, self.optics.is_cone
        )
        gains = views.gains
        if self.exposure:
            gains = levelled(gains, views.angles_rad, geometry, surveys, read_air(self.exposure))
            has_air = any(np.isfinite(tables["air"]).any() for _, tables in surveys.values())
            storage.write_json(f"{self.folder}/has_air.json", has_air)
        storage.write_npz(f"{self.folder}/views.npz", trust=views.side_weights, gains=gains)
        canvas, count = geometry.canvas(), len(views.angles_rad)
        bands, angle_blocks = min(self.blocks.bands, len(rows)), -(-count // self.blocks.views)
        description = Projections(
            columns=canvas.columns // self.binning,
            angles_rad=tuple(views.angles_rad.tolist()),
            centre_px=(0.5 - canvas.first_u) / self.binning - 0.5,
            pixel_size_um=self.optics.sample_pixel_um * self.binning,
            cone=cone_of(self.optics, len(canvas.v), self.binning),
            first_row=rows.start,
            row_edges=_edges(len(rows), bands),
            angle_edges=_edges(count, angle_blocks),
        )
        store.write_description(self.folder, description)
        return bands * angle_blocks

    def run(self, index: int) -> None:
        geometry, stored = self.mosaic(), store.read_description(self.folder)
        angle_block, band = divmod(index, len(stored.row_edges) - 1)
        views = range(*stored.angle_edges[angle_block : angle_block + 2])
        rows = range(*(stored.first_row + edge for edge in stored.row_edges[band : band + 2]))
        canvas, beams = geometry.canvas(), self.optics.beams(self.binning)
        padded = widened(rows, phase.halo_px(self.phase, beams), len(canvas.v) // self.binning)
        v = range(padded.start * self.binning, padded.stop * self.binning)
        chosen = storage.read_npz(f"{self.folder}/views.npz")
        patch, moments = replace(canvas, v=v), []
        sampled = view_checks.sampled_rows(stored, band) + rows.start - padded.start
        first, stop = geometry.complete_px or (0, len(canvas.v))
        tops = np.array(padded) * self.binning
        lacks_views = (tops < first) | (tops + self.binning > stop)
        edge_px = view_checks.edge_px(read_air(self.exposure), self.binning) if self.exposure else 1
        with (
            Mosaic(self.row_range, geometry, patch, self.means, self.rings) as mosaic,
            store.writing_block(self.folder, stored, band, angle_block) as write,
        ):
            for view in views:
                angle_rad, gains = stored.angles_rad[view], chosen["gains"][view]
                joined = binned(mosaic.view(angle_rad, gains, chosen["trust"][view]), self.binning)
                # Before the filter, which spreads the specimen into the air.
                moments.append(
                    row_moments(
                        np.where(lacks_views[sampled, None], 1, joined[0, sampled]), edge_px
                    )
                )
                lines = phase.line_integrals(joined, self.phase, beams)
                lines[lacks_views] = 0
                lines = lines[as_slice(rows, padded.start)]
                write(lines)
                report.write_thumbnail(self.folder, stored, view, band, lines)
                del joined, lines
        view_checks.write_moments(self.folder, band, angle_block, moments)

    def finish(self) -> Summary:
        geometry, stored = self.mosaic(), store.read_description(self.folder)
        summary = report.summary(self.folder, stored, geometry, self.binning)
        if not self.exposure:
            return summary
        record, has_air = read_air(self.exposure), storage.read_json(f"{self.folder}/has_air.json")
        gains = storage.read_npz(f"{self.folder}/views.npz")["gains"][:, list(self.tile_rows())]
        checks = (
            *exposure_checks(self.folder, gains, np.array(stored.angles_rad), record),
            *view_checks.view_checks(
                self.folder, stored, record, has_air, self.phase.method == "ctf"
            ),
        )
        return summary.model_copy(update={"checks": checks})

    def _stored_rows(self, geometry: MosaicGeometry) -> range:
        every = range(len(geometry.canvas().v) // self.binning)
        rows = common(every, range(*self.crop_rows)) if self.crop_rows else every
        if not rows:
            raise InputError(
                f"reconstruction.crop_z_px begins below the {len(every)} slices of the volume."
            )
        return rows


def cone_of(optics: Optics, rows: int, binning: int) -> Cone | None:
    if not optics.is_cone:
        return None
    return Cone(
        source_distance_mm=optics.source_distances_mm[0],
        detector_distance_mm=optics.distances_mm[0],
        middle_row_px=rows / 2 / binning - 0.5,
    )


def _edges(length: int, parts: int) -> tuple[int, ...]:
    return tuple((np.arange(parts + 1) * length // parts).tolist())
