"""Check the geometry that will be used, on other views than those that it was fitted to."""

import math
from dataclasses import replace

import numpy as np

from teravox import figures, rates, storage
from teravox.arrays import Float64
from teravox.checks import Check
from teravox.frozen import Frozen
from teravox.parallel import in_threads
from teravox.stage import Estimate
from teravox.summary import Summary
from teravox.tomography.alignment.agreement import Agreement, agreement
from teravox.tomography.alignment.layout import MosaicGeometry
from teravox.tomography.alignment.trajectory import Trajectory
from teravox.tomography.files.motions import fitted_trajectory, read_geometry
from teravox.tomography.stages.links import LinkStage

_PICTURE_PX = 900
_LEAST_OVERLAP_PX = 2
_REMEDIES = (
    "If the frames move in a way that the model lacks, give scan.shifts; if the optics distort "
    "them, give scan.distortion."
)
_ADVICE = {
    "opposite views": "The angles or the axis are wrong, or the specimen changed during the scan. "
    "Check scan.angles or scan.angle_range_deg (a full turn stated as a half, or the reverse), "
    f"and any scan.centre_px or scan.tilt_deg. {_REMEDIES}",
    "overlaps": "The tiles are not where their motors say, their angles differ, or the specimen "
    f"changed between them. Check scan.positions, scan.pixel_size_um and the angles. {_REMEDIES}",
}


class _Result(Frozen):
    share: float
    limit: float
    sigma_px: float
    angle_deg: float


class CheckAgreement(LinkStage):
    kind = "tomography.agreement"
    has_checks = True

    geometry: str

    def estimate(self) -> Estimate:
        tasks = len(self.motors.axis_tiles()) + len(self.motors.neighbours())
        pixels = math.prod(self.motors.shape)
        seconds = rates.MATCH_TASK + rates.MATCH_PIXEL * self.views * pixels / 2
        return Estimate(
            tasks=tasks,
            memory_bytes=self.memory_bytes(),
            cpu_seconds=tasks * (seconds + rates.MATCH_REFINED_PIXEL * self.sample_pixels() / 3),
            read_bytes=tasks * (20 * self.views + 16) * pixels,
            written_bytes=tasks * 10**5,
            reads=tasks * (10 * self.views + 10),
            writes=2 * tasks,
        )

    def begin(self) -> int:
        return len(self._links(read_geometry(self.geometry)))

    def trajectory(self, tile: int, recorded_rad: Float64) -> Trajectory:
        return fitted_trajectory(self.geometry, read_geometry(self.geometry), tile, recorded_rad)

    def run(self, index: int) -> None:
        geometry = read_geometry(self.geometry)
        first, second = self._links(geometry)[index]
        poses = geometry.pose(first), geometry.pose(second, -1 if first == second else 1)
        with self.link(
            (first, second), (replace(poses[0], zoom=1), replace(poses[1], zoom=1))
        ) as link:
            found = agreement(link, self.views)
        result = found and _Result(
            share=found.share,
            limit=found.limit,
            sigma_px=found.sigma_px,
            angle_deg=math.degrees(found.angle_rad) % 360,
        )
        if found and found.fails:
            storage.write(f"{self.folder}/{index}.png", _picture(found))
        storage.write_json(f"{self.folder}/{index}.json", result and result.model_dump())

    def finish(self) -> Summary:
        links = self._links(read_geometry(self.geometry))
        stored = in_threads(
            storage.read_json, [f"{self.folder}/{i}.json" for i in range(len(links))], 8
        )
        results = [each and _Result(**each) for each in stored]
        checks = []
        for name, is_opposite in (("opposite views", True), ("overlaps", False)):
            own = [i for i, (first, second) in enumerate(links) if (first == second) == is_opposite]
            measured = {i: result for i in own if (result := results[i])}
            if measured:
                checks.append(self._check(name, measured, links))
            else:
                checks.append(Check.not_applicable(name, self._why_not(is_opposite, bool(own))))
        return Summary(checks=tuple(checks))

    def _links(self, geometry: MosaicGeometry) -> list[tuple[int, int]]:
        last_px, distance = geometry.shape[1] - 1 - _LEAST_OVERLAP_PX, geometry.distance_of
        axes = [t for t, px in enumerate(geometry.axes_px) if _LEAST_OVERLAP_PX <= px <= last_px]
        pairs = [(a, b) for a, b in self.motors.neighbours() if distance(a) == distance(b)]
        return [(tile, tile) for tile in axes if not self.is_cone] + pairs

    def _why_not(self, is_opposite: bool, has_links: bool) -> str:
        if is_opposite and self.is_cone:
            return "Opposite views of a cone beam show other rays."
        if is_opposite:
            return "No views 180° apart show detail that stands above their noise."
        return (
            "No overlap shows detail above its noise." if has_links else "There is only one tile."
        )

    def _check(self, name: str, results: dict[int, _Result], links: list[tuple[int, int]]) -> Check:
        index = max(results, key=lambda i: results[i].share / results[i].limit)
        worst, names = (
            results[index],
            [self.tiles[tile].name for tile in dict.fromkeys(links[index])],
        )
        sides = f"Opposite views of {names[0]}" if len(names) == 1 else " and ".join(names)
        finding = (
            f"{sides} differ in {worst.share:.0%} of their detail of {worst.sigma_px:g} px, "
            "beyond their noise."
        )
        if len(results) > 1:
            failed = sum(each.share > each.limit for each in results.values())
            finding += f" That is the worst of {len(results)}, of which {failed or 'none'} fail."
        check = Check.at_most(
            name, 100 * worst.share, 100 * worst.limit, "%", finding, _ADVICE[name]
        )
        caption = (
            f"The detail at {worst.angle_deg:.0f}° from one side, from the other, and their "
            "difference, which should be noise."
        )
        return check.showing(f"{index}.png", caption) if check.failed else check


def _picture(found: Agreement) -> bytes:
    first, second = found.sides
    reach = float(np.percentile(np.abs(found.sides), 99.5)) or 1
    panels = [figures.grey(each, (-reach, reach)) for each in (first, second, first - second)]
    axis = int(first.shape[0] > first.shape[1] / 2)
    framed = np.concatenate([np.pad(each, 1, constant_values=255) for each in panels], axis)
    zoom = max(1, _PICTURE_PX // max(framed.shape))
    return figures.png(framed.repeat(zoom, axis=0).repeat(zoom, axis=1), 2 * _PICTURE_PX)
