"""The beam and the detector, as far as stitching and phase retrieval need them."""

from dataclasses import replace

from teravox.frozen import Frozen
from teravox.tomography.phase.retrieval import Beam, fresnel_scaled


class Optics(Frozen):
    pixel_size_um: float
    """On the detector."""
    energy_kev: float | None = None
    """None where nothing depends on it."""
    distances_mm: tuple[float, ...] = ()
    source_distances_mm: tuple[float, ...] = ()

    @property
    def is_cone(self) -> bool:
        return bool(self.source_distances_mm)

    @property
    def magnifications(self) -> list[float]:
        pairs = zip(self.distances_mm, self.source_distances_mm, strict=False)
        return [1 + behind_mm / before_mm for behind_mm, before_mm in pairs] or [1.0]

    @property
    def sample_pixel_um(self) -> float:
        return self.pixel_size_um / self.magnifications[0]

    def beams(self, binning: int) -> list[Beam]:
        """Return the equivalent parallel beams, at the first distance's pixel size."""
        if self.energy_kev is None:
            return []
        beams = [Beam(self.energy_kev, z, self.pixel_size_um * binning) for z in self.distances_mm]
        if not self.is_cone:
            return beams
        scaled = map(fresnel_scaled, beams, self.source_distances_mm)
        return [replace(beam, pixel_size_um=self.sample_pixel_um * binning) for beam in scaled]
