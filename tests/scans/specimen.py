"""A small scan of an off-centre specimen, for whatever is inferred from the frames themselves."""

import numpy as np

from tests.scans.writers import Raw

DARK, BEAM = 100, 20_000


def line_integrals(degrees, rows=6, columns=72, centre_px=37.3):
    """Gaussian blobs in a cylinder, in closed form."""
    x, y, width = np.random.default_rng(4).uniform([-16, -16, 1.5], [16, 16, 3], (9, 3)).T
    theta = np.radians(degrees)[:, None, None]
    across = np.arange(columns)[:, None] - centre_px
    blobs = np.exp(-((across - x * np.cos(theta) - y * np.sin(theta)) ** 2) / (2 * width**2))
    body = np.sqrt(np.maximum(1 - ((across - 2 * np.cos(theta)) / 27) ** 2, 0))
    profile = 0.15 * blobs.sum(axis=2) + 0.5 * body[..., 0]
    return profile[:, None] * np.linspace(1, 1.2, rows)[:, None]


def scanned(degrees, beam=BEAM, **geometry):
    rng, degrees = np.random.default_rng(0), np.asarray(degrees, float)
    path = line_integrals(degrees, **geometry)
    light = beam * (1 + 0.1 * np.cos(np.arange(path.shape[2]) / 5)) * np.ones((3, *path.shape[1:]))
    projections, before, after, darks = (
        (rng.poisson(mean) + rng.poisson(DARK, mean.shape)).astype("u2")
        for mean in (light[0] * np.exp(-path), light, light, 0 * light[:2])
    )
    return Raw(projections, degrees, before, after, darks)
