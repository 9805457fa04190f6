"""LSQR, conjugate gradients on the normal equations (Paige and Saunders 1982).

Starting from the data, bidiagonalisation makes vectors in turn in the volume and on the detector:

    next = (A or Aᵀ)·last / |last| − (|last| / |before last|)·before last

So half an iteration writes one vector and needs one sum from all workers, its norm. The solution
is a combination of the volume's vectors, found from the norms alone, with any regularisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from teravox.arrays import Float64


@dataclass(frozen=True)
class LsqrSolution:
    weights: Float64
    """Of each of the volume's vectors."""
    residual: float
    """The share of the data's norm that the solution leaves unexplained."""


def recurrence(norms: Sequence[float]) -> tuple[float, float]:
    """Return the factors of the mapped last vector, and of the one before it."""
    return _inverse(norms[-1]), -norms[-1] * _inverse(norms[-2]) if len(norms) > 1 else 0.0


def solve(norms: Sequence[float], regularisation: float = 0.0) -> LsqrSolution:
    """Minimise |Ax − b|² + (regularisation·|A|·|x|)², given the norms of whole iterations."""
    first, diagonal, subdiagonal = norms[0], norms[1::2], norms[2::2]
    steps = np.arange(len(diagonal))
    bidiagonal, data = np.zeros((len(steps) + 1, len(steps))), np.zeros(2 * len(steps) + 1)
    bidiagonal[steps, steps], bidiagonal[steps + 1, steps], data[0] = diagonal, subdiagonal, first
    damping = regularisation * np.linalg.norm(bidiagonal, 2) * np.eye(len(steps))
    coefficients = np.linalg.lstsq(np.concatenate([bidiagonal, damping]), data)[0]
    residual = float(np.linalg.norm(bidiagonal @ coefficients - data[: len(steps) + 1]))
    return LsqrSolution(
        coefficients * [_inverse(norm) for norm in diagonal], residual * _inverse(first)
    )


def _inverse(norm: float) -> float:
    """Invert a norm. Zero ends the recurrence: the data is explained, or there is none."""
    return 1 / norm if norm else 0.0
