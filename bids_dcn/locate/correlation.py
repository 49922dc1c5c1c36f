"""Local correlation of log intensity: the similarity that registration maximises. It ignores bias fields."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_dcn.geometry import Volume, sample, smooth_to

_FLOOR_SHARE = 0.25
_BLANK_SHARE = 0.04
_FLAT_SPREAD = 0.03


def tissue_level(data: np.ndarray) -> float:
    """A typical intensity of the head, whatever share of the image is background."""
    values = data[data > 0]
    if values.size == 0:
        return 1.0
    return float(np.median(values[values >= 0.15 * np.percentile(values, 99)]))


@dataclass(frozen=True, eq=False)
class LogImage:
    """Log intensity, with a floor that makes air, bone and a stripped skull look alike."""

    values: Volume
    signal: Volume
    """1 where there is signal and 0 where there is none, as in the padding of a resampled scan."""

    @classmethod
    def of(cls, volume: Volume) -> "LogImage":
        relative = volume.data / np.float32(tissue_level(volume.data))
        return cls(
            Volume(np.log(np.maximum(relative, _FLOOR_SHARE)), volume.affine),
            Volume((relative > _BLANK_SHARE).astype(np.float32), volume.affine),
        )

    def around(self, points: np.ndarray, margin_mm: float) -> "LogImage":
        """The part near some world points, or all of it if they are out of view."""
        block = self.values.grid.slices_around(points, margin_mm)
        return (
            LogImage(self.values.crop(block), self.signal.crop(block))
            if self.values.data[block].size
            else self
        )

    def smoothed(self, resolution_mm: float) -> "LogImage":
        return LogImage(smooth_to(self.values, resolution_mm), smooth_to(self.signal, resolution_mm))

    def known(self, points: np.ndarray) -> np.ndarray:
        """Which world points are in view and clear of any blank region."""
        return sample(self.signal, points, fill=0) > 0.85


def standardise(values: np.ndarray, known: np.ndarray, window: int) -> np.ndarray:
    """Zero mean and unit spread within each window of voxels; 0 where flat or not ``known``."""
    weight = known.astype(np.float32)
    coverage = np.maximum(ndimage.uniform_filter(weight, window, mode="constant"), 1e-3)
    centred = (values - ndimage.uniform_filter(values * weight, window, mode="constant") / coverage) * weight
    variance = ndimage.uniform_filter(centred**2, window, mode="constant") / coverage
    return centred / np.sqrt(np.maximum(variance, 0) + np.float32(_FLAT_SPREAD**2))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two standardised images."""
    norm = np.sqrt(np.sum(first**2, dtype=float) * np.sum(second**2, dtype=float))
    return float(np.sum(first * second, dtype=float) / norm) if norm > 1e-6 else 0.0
