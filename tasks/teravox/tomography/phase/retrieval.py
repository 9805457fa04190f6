"""Phase retrieval: from flat-corrected intensities to line integrals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from teravox.arrays import Float32, Float64
from teravox.tomography.phase.filtering import filter_bytes, filter_padded
from teravox.tomography.settings import PhaseSettings

_HC_KEV_UM = 1.239841984e-3
_DECAY_LENGTHS = 10
"""How far a halo reaches along an exponential tail."""
_WIDEST_HALO_PX = 4096
_CACHED_PIXELS = 2**16
_DARKEST = np.float32(1e-6)


@dataclass(frozen=True)
class Beam:
    """A parallel beam, or the one that is equivalent to a cone."""

    energy_kev: float
    distance_mm: float
    pixel_size_um: float

    @property
    def fresnel_number(self) -> float:
        """pixel² / (λz)."""
        return self.pixel_size_um**2 / (_HC_KEV_UM / self.energy_kev * self.distance_mm * 1e3)


def fresnel_scaled(at_detector: Beam, source_distance_mm: float) -> Beam:
    """Convert a cone to the parallel beam with the same fringes (Fresnel scaling theorem)."""
    magnification = 1 + at_detector.distance_mm / source_distance_mm
    return Beam(
        at_detector.energy_kev,
        at_detector.distance_mm / magnification,
        at_detector.pixel_size_um / magnification,
    )


@dataclass(frozen=True)
class Gaussian:
    sigma_px: float

    @property
    def halo_px(self) -> int:
        return math.ceil(5 * self.sigma_px)

    def __call__(self, f2: Float64) -> Float64:
        return np.exp(-2 * np.pi**2 * self.sigma_px**2 * f2)[None]


@dataclass(frozen=True)
class Paganin:
    """The inverse of 1 + reach²·k², in the least-squares sense over several distances."""

    reaches_px: tuple[float, ...]

    @classmethod
    def of(cls, beams: Sequence[Beam], delta_beta: float) -> "Paganin":
        return cls(tuple(math.sqrt(delta_beta / (4 * np.pi * b.fresnel_number)) for b in beams))

    @property
    def halo_px(self) -> int:
        return math.ceil(_DECAY_LENGTHS * max(*self.reaches_px, 1))

    def __call__(self, f2: Float64) -> Float64:
        forward = np.array([1 + (2 * np.pi * reach_px) ** 2 * f2 for reach_px in self.reaches_px])
        return np.asarray(forward / (forward**2).sum(axis=0))


@dataclass(frozen=True)
class Ctf:
    """The regularised inverse of a weak object's contrast transfer function (Cloetens 1999)."""

    fresnel_numbers: tuple[float, ...]
    beta_delta: float
    alpha_low: float
    alpha_high: float

    @property
    def halo_px(self) -> int:
        """The tail of the lowest frequencies, or a few times the spread of the finest fringes."""
        fresnel = min(self.fresnel_numbers)
        pole = complex(-self.beta_delta, math.sqrt(self.alpha_low / 2 / len(self.fresnel_numbers)))
        decay_per_px = 2 * np.pi * ((fresnel * pole / np.pi) ** 0.5).imag
        tail_px = _DECAY_LENGTHS / max(decay_per_px, _DECAY_LENGTHS / _WIDEST_HALO_PX)
        return math.ceil(min(max(tail_px, 4 / fresnel, _DECAY_LENGTHS), _WIDEST_HALO_PX))

    def __call__(self, f2: Float64) -> Float64:
        chi = np.array([np.pi * f2 / fresnel for fresnel in self.fresnel_numbers])
        forward = 2 * (np.sin(chi) + self.beta_delta * np.cos(chi))
        fresnel = float(np.mean(self.fresnel_numbers))
        first_maximum, width = math.sqrt(fresnel / 2), (math.sqrt(2) - 1) * math.sqrt(fresnel) / 2
        low = erfc((np.sqrt(f2) - first_maximum) / width) / 2
        alpha = self.alpha_low * low + self.alpha_high * (1 - low)
        return np.asarray(forward / np.maximum((forward**2).sum(axis=0) + 2 * alpha, 1e-30))


def gaussian(transmission: Float32, sigma_px: float) -> Float32:
    blur = Gaussian(sigma_px)
    return filter_padded(transmission[None], blur, blur.halo_px)


def paganin(transmissions: Float32, beams: Sequence[Beam], delta_beta: float) -> Float32:
    """Undo propagation (distance, row, column) for a sample of one material (Paganin 2002).

    The result stays a transmission, so reconstructed values are attenuation coefficients.
    """
    inverse = Paganin.of(beams, delta_beta)
    return filter_padded(transmissions, inverse, inverse.halo_px)


def ctf(holograms: Float32, inverse: Ctf) -> Float32:
    """Retrieve the phase in radians, negative in matter, from holograms (distance, row, column)."""
    return filter_padded(holograms - np.float32(1), inverse, inverse.halo_px)


def bac(intensity: Float32, alpha: float, gamma: float) -> Float32:
    """Retrieve the transmission by Bronnikov-aided correction (De Witte 2009); k is in rad/px."""
    # k²/(k² + α) is one less Paganin's filter, and takes the 1 of I − 1 to nothing.
    smooth = Paganin((alpha**-0.5,))
    fringes = intensity - filter_padded(intensity[None], smooth, smooth.halo_px)
    return np.asarray(intensity / np.maximum(1 + np.float32(gamma) * fringes, _DARKEST))


def line_integrals(
    transmissions: Float32, settings: PhaseSettings, beams: Sequence[Beam]
) -> Float32:
    """Retrieve μt (row, column) from (distance, row, column); of a pure phase object, radians.

    Only `paganin` and `ctf` look at `beams`, and at more than the first distance.
    """
    match _filter(settings, beams):
        case Ctf() as inverse:
            phase = ctf(transmissions, inverse)
            return np.multiply(phase, np.float32(-2 * inverse.beta_delta or -1), out=phase)
        case Gaussian(sigma_px):
            retrieved = gaussian(transmissions[0], sigma_px)
        case Paganin() if settings.method == "bac":
            retrieved = bac(transmissions[0], _given(settings.alpha), _given(settings.gamma))
        case Paganin():
            retrieved = paganin(transmissions, beams, _given(settings.delta_beta))
        case None:
            return _minus_log(transmissions[0], np.empty(transmissions.shape[1:], np.float32))
    return _minus_log(retrieved, retrieved)


def halo_px(settings: PhaseSettings, beams: Sequence[Beam]) -> int:
    """Count the rows that a band needs on each side to come out as in the whole projection."""
    chosen = _filter(settings, beams)
    return chosen.halo_px if chosen else 0


def peak_bytes(shape: tuple[int, int], settings: PhaseSettings, beams: Sequence[Beam]) -> int:
    """Bound what `line_integrals` allocates for images of this shape, with its result."""
    image_bytes, distances = 4 * shape[0] * shape[1], max(1, len(beams))
    if settings.method == "none":
        return image_bytes
    copies = {"ctf": distances, "bac": 3}.get(settings.method, 0)
    return copies * image_bytes + filter_bytes(shape, halo_px(settings, beams), distances)


def _minus_log(transmission: Float32, out: Float32) -> Float32:
    rows = max(1, _CACHED_PIXELS // out.shape[1])
    for top in range(0, len(out), rows):
        part, target = transmission[top : top + rows], out[top : top + rows]
        if part.min() < _DARKEST:
            part = np.maximum(part, _DARKEST)
        np.negative(np.log(part, out=target), out=target)
    return out


def _filter(settings: PhaseSettings, beams: Sequence[Beam]) -> Gaussian | Paganin | Ctf | None:
    match settings.method:
        case "none":
            return None
        case "gaussian":
            return Gaussian(_given(settings.sigma_px))
        case "paganin":
            return Paganin.of(beams, _given(settings.delta_beta))
        case "bac":
            return Paganin((_given(settings.alpha) ** -0.5,))
        case "ctf":
            beta_delta = 1 / settings.delta_beta if settings.delta_beta else 0.0
            numbers = tuple(beam.fresnel_number for beam in beams)
            return Ctf(numbers, beta_delta, settings.alpha_low, settings.alpha_high)


def _given(value: float | None) -> float:
    assert value is not None, "PhaseSettings checks that its method's keys are there"
    return value
