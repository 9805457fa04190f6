"""Small scans of a cylinder with rods in it, with faults in their grey values."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from teravox.checks import merged_checks
from tests.tomography.exact import disc_sinogram
from tests.tomography.scan_jobs import NO_RINGS, stitched, write_dxchange

ANGLES = np.arange(0, 180, 2.0)
COLUMNS, ROWS, CENTRE_PX = 128, 16, 62.7


def cylinder(radius_px=48, depth=0.5, angles=ANGLES, columns=COLUMNS, centre_px=CENTRE_PX):
    """Line integrals (angle, row, column) that reach about `depth`."""
    discs = [(radius_px, (2, -1), 1), (5, (20, 9), 1), (3, (-14, 22), 1.5), (4, (-8, -25), -0.6)]
    lines = sum(
        value * disc_sinogram(columns, np.radians(angles), radius, at, centre_px)
        for radius, at, value in discs
    )
    return (lines * depth / 2 / radius_px)[:, None].repeat(ROWS, axis=1)


def counts(lines, beam=1.0, flats=1.0, photons=20_000, dark=100, blur_px=0):
    """Frames, flats and darks. `beam` and `flats` scale the light of the first two."""
    rng = np.random.default_rng(0)
    gains = photons * rng.normal(1, 0.03, lines.shape[1:])

    def recorded(light):
        noise = ndimage.gaussian_filter(rng.standard_normal(light.shape), (0, 0, blur_px))
        return np.rint(light + np.sqrt(light + 4) * noise + dark).astype(np.uint16)

    lit = np.ones((10, 1, 1)) * gains
    frames = np.reshape(beam, (-1, 1, 1)) * gains * np.exp(-lines)
    return recorded(frames), recorded(flats * lit), recorded(0 * lit)


def run(folder, frames, flats, darks, angles=ANGLES, /, scan=(), **tables):
    path = write_dxchange(folder / "scan.h5", frames, angles, flats, darks)
    given = {"centre_px": CENTRE_PX, "tilt_deg": 0} | dict(scan)
    return stitched(folder / "out", path, scan=given, rings=NO_RINGS, **tables)


def checks(outcome, *stages):
    """The checks by name, of all stages or some. Every picture must be there."""
    own = [
        [check.under(stage.folder) for check in summary.checks]
        for stage, summary in zip(outcome.stages, outcome.summaries, strict=True)
        if stage.title in (stages or ("flats", "exposure", "ring statistics", "stitch"))
    ]
    found = {check.name: check for check in merged_checks(own)}
    assert all(Path(check.picture).stat().st_size for check in found.values() if check.picture)
    return found


def failed(outcome, *stages):
    failures = {name: check for name, check in checks(outcome, *stages).items() if check.failed}
    assert all(check.picture and check.advice for check in failures.values())
    return failures


def offsets(outcome, lines):
    """By how much each stored view differs from the truth, on average."""
    return (outcome.sinograms.swapaxes(0, 1) - lines).mean(axis=(1, 2))
