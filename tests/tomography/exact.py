"""Projections in closed form, and a back-projection as the textbook gives it."""

import numpy as np


def half_turn(views):
    return np.linspace(0, np.pi, views, endpoint=False)


def disc_sinogram(columns, angles, radius, at=(0, 0), centre=None):
    """Chords of a disc of value 1, averaged over the width of each pixel."""
    centre = (columns - 1) / 2 if centre is None else centre
    middle = centre + at[0] * np.cos(angles) + at[1] * np.sin(angles)
    t = np.clip((np.arange(columns + 1) - 0.5 - middle[:, None]) / radius, -1, 1)
    return np.diff(radius**2 * (t * np.sqrt(1 - t**2) + np.arcsin(t))).astype(np.float32)


def distances(width, at=(0, 0)):
    y, x = np.indices((width, width)) - (width - 1) / 2
    return np.hypot(x - at[0], y - at[1])


def back_projection(sinogram, angles, centre):
    """Ram-Lak by direct convolution, and linear interpolation, for an even half turn."""
    width = sinogram.shape[1]
    n = np.arange(-2 * width, 2 * width + 1)
    taps = np.where(n == 0, 0.25, -(n % 2) / (np.pi * np.where(n, n, 1)) ** 2)
    y, x = np.indices((width, width)) - (width - 1) / 2
    image = np.zeros((width, width))
    for line, angle in zip(sinogram, angles, strict=True):
        filtered = np.convolve(line, taps)
        place = centre + x * np.cos(angle) + y * np.sin(angle)
        image += np.interp(place, np.arange(len(filtered)) - 2 * width, filtered)
    return image * np.pi / len(angles)


def cone_chords(balls, angles, shape, source, centre, middle_row):
    """(row, view, column) through balls (x, y, z, radius, value), z counted from the middle row.

    The detector's pixels are scaled to the axis, and at angle 0 the source is at y = −source.
    """
    up, across = np.indices(shape) - np.array([middle_row, centre])[:, None, None]
    rays = np.stack([across, np.full(shape, source), up], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    lines = np.zeros((shape[0], len(angles), shape[1]), np.float32)
    for view, angle in enumerate(angles):
        cos, sin = np.cos(angle), np.sin(angle)
        for x, y, z, radius, value in balls:
            to_ball = np.array([x * cos + y * sin, source + y * cos - x * sin, z])
            miss2 = to_ball @ to_ball - (rays @ to_ball) ** 2
            lines[:, view] += 2 * value * np.sqrt(np.maximum(radius**2 - miss2, 0))
    return lines
