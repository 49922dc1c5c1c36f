"""How each simulated tissue diffuses: a tensor and a kurtosis tensor, both symmetric about one axis."""

from dataclasses import dataclass, replace

import numpy as np

from bids_dcn.dwi import models
from bids_dcn.dwi.regression import fit_log_signal


@dataclass(frozen=True)
class Tissue:
    """Diffusivity in mm²/s and kurtosis, along and across an axis of the reference frame."""

    axial: float
    radial: float
    axial_kurtosis: float = 0.0
    radial_kurtosis: float = 0.0
    axis: tuple[float, float, float] = (0.0, 0.0, 1.0)

    def attenuation(self, bvals: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The signal as a share of the b0's. It stays level past the b at which the model would rise."""
        along = (directions @ self.axis) ** 2 / np.dot(self.axis, self.axis)
        axial, radial = self.axial * along, self.radial * (1 - along)
        excess = (self.axial_kurtosis**0.5 * axial + self.radial_kurtosis**0.5 * radial) ** 2
        bvals = np.minimum(bvals, 3 * (axial + radial) / np.maximum(excess, 1e-30))
        return np.exp(-bvals * (axial + radial) + bvals**2 * excess / 6)

    def mirrored(self) -> "Tissue":
        """The same tissue on the other side of the head."""
        return replace(self, axis=(-self.axis[0], self.axis[1], self.axis[2]))

    def metrics(self) -> dict[str, float]:
        """What a perfect scan of the pure tissue gives: the tensor at b = 1000, and its kurtosis."""
        bvals, directions = shell_scheme(((0, 1), (1000, 60), (2000, 60)))
        signal, low = self.attenuation(bvals, directions)[None], bvals <= 1000
        tensor = fit_log_signal(models.tensor_design(bvals[low], directions[low]), signal[:, low])
        kurtosis = fit_log_signal(models.kurtosis_design(bvals, directions), signal)
        found = models.tensor_metrics(tensor) | models.kurtosis_metrics(kurtosis)
        return {name: float(value[0]) for name, value in found.items()}


CSF = Tissue(3.0e-3, 3.0e-3)
GREY = Tissue(0.85e-3, 0.85e-3, 0.8, 0.8)
SCALP = Tissue(1.8e-3, 1.8e-3, 0.3, 0.3)
FIBRES = tuple(Tissue(1.5e-3, 0.5e-3, 0.7, 1.5, axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1)))
DENTATE = Tissue(1.08e-3, 0.68e-3, 0.9, 1.2, (-0.4, 0.7, 0.6))
INTERPOSED = Tissue(1.2e-3, 0.66e-3, 0.8, 1.2, (0.1, 0.7, 0.7))


def shell_scheme(shells: tuple[tuple[float, int], ...]) -> tuple[np.ndarray, np.ndarray]:
    """b-values (N,) and unit directions (N, 3) for pairs of b-value and count.

    Shells follow one another, each spread over the whole sphere. The b0s are spaced among them.
    """
    rows = []
    for place, (bval, count) in enumerate(shell for shell in shells if shell[0] > 0):
        index = np.arange(count)
        height, angle = (index + 0.5) / count, index * np.pi * (3 - 5**0.5) + place
        radius = np.sqrt(1 - height**2)
        directions = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
        rows += [[bval, *direction] for direction in directions * (-1.0) ** index[:, None]]
    n_b0 = sum(count for bval, count in shells if bval == 0)
    places = np.linspace(0, len(rows), n_b0, endpoint=False).astype(int)
    table = np.insert(np.reshape(rows, (-1, 4)), places, 0.0, axis=0)
    return table[:, 0], table[:, 1:]
