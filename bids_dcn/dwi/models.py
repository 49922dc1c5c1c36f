"""The diffusion tensor and kurtosis models, as linear models of the log signal.

Inside, b is in ms/µm² and diffusivity in µm²/ms, so that every coefficient is near 1.
"""

import itertools
import math
from functools import cache

import numpy as np

_UNIT = 1e-3
_SPHERE_RINGS, _RING_POINTS = 6, 12


def monomials(directions: np.ndarray, order: int) -> np.ndarray:
    """What each distinct element of a symmetric tensor is multiplied by, along directions (..., 3)."""
    terms = []
    for axes in itertools.combinations_with_replacement(range(3), order):
        repeats = math.factorial(order) / math.prod(math.factorial(axes.count(axis)) for axis in range(3))
        terms.append(repeats * math.prod(directions[..., axis] for axis in axes))
    return np.stack(terms, axis=-1)


def tensor_design(bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(N, 7): for log S0 and the six elements of D."""
    return np.column_stack([np.ones(len(bvals)), -_UNIT * bvals[:, None] * monomials(directions, 2)])


def kurtosis_design(bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(N, 22): as `tensor_design`, then the 15 elements of MD² W."""
    quartic = (_UNIT * bvals[:, None]) ** 2 / 6 * monomials(directions, 4)
    return np.hstack([tensor_design(bvals, directions), quartic])


def tensor_metrics(coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """FA, and MD, AD and RD in mm²/s, from finite coefficients (V, 7)."""
    values = np.linalg.eigvalsh(_tensors(coefficients)) * _UNIT
    mean = values.mean(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        fa = np.sqrt(1.5 * ((values - mean[:, None]) ** 2).sum(axis=1) / (values**2).sum(axis=1))
    return {"fa": fa, "md": mean, "ad": values[:, 2], "rd": values[:, :2].mean(axis=1)}


def kurtosis_metrics(coefficients: np.ndarray) -> dict[str, np.ndarray]:
    """MK, AK and RK from finite coefficients (V, 22). They are NaN unless D is positive definite."""
    values, vectors = np.linalg.eigh(_tensors(coefficients))
    diffusion, quartic = coefficients[:, 1:7], coefficients[:, 7:]

    def along(directions: np.ndarray) -> np.ndarray:
        return (monomials(directions, 4) * quartic).sum(-1) / (monomials(directions, 2) * diffusion).sum(
            -1
        ) ** 2

    sphere, weights = _hemisphere()
    angles = np.arange(_RING_POINTS) * np.pi / _RING_POINTS
    ring = (np.cos(angle) * vectors[..., 0] + np.sin(angle) * vectors[..., 1] for angle in angles)
    with np.errstate(invalid="ignore", divide="ignore"):
        metrics = {
            "mk": (quartic @ monomials(sphere, 4).T / (diffusion @ monomials(sphere, 2).T) ** 2) @ weights,
            "ak": along(vectors[..., 2]),
            "rk": np.mean([along(directions) for directions in ring], axis=0),
        }
    return {name: np.where(values[:, 0] > 0, metric, np.nan) for name, metric in metrics.items()}


def _tensors(coefficients: np.ndarray) -> np.ndarray:
    return coefficients[:, [[1, 2, 3], [2, 4, 5], [3, 5, 6]]]


@cache
def _hemisphere() -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre directions and weights for the mean of an even function over the sphere."""
    heights, weights = (part[_SPHERE_RINGS:] for part in np.polynomial.legendre.leggauss(2 * _SPHERE_RINGS))
    n_angles = 4 * _SPHERE_RINGS
    z, angle = (part.ravel() for part in np.meshgrid(heights, np.arange(n_angles) * 2 * np.pi / n_angles))
    radius = np.sqrt(1 - z**2)
    directions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), z])
    return directions, np.tile(weights, n_angles) / n_angles
