"""Gibbs ringing removal by local sub-voxel shifts (Kellner 2016), computed for a window of each slice."""

from functools import lru_cache

import numpy as np
from scipy import fft

MAX_INTERPOLATION = 1.25
_STEPS = 10
_SHIFTS = np.array(sorted(np.arange(-_STEPS, _STEPS + 1) / (2 * _STEPS), key=abs), np.float32)
_REACH = 4
_INDEX_BITS = 31


def remove_ringing(slices: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """The part ``[:, rows, columns]`` of whole slices (S, X, Y), without ringing."""
    spectrum = fft.rfft2(slices)
    along_rows = fft.irfft2(spectrum * _row_share(*slices.shape[1:]), s=slices.shape[1:])
    along_columns = slices[:, rows] - along_rows[:, rows]
    first = _unring(along_rows[:, :, columns].transpose(1, 0, 2), rows).transpose(1, 0, 2)
    return first + _unring(along_columns.transpose(2, 0, 1), columns).transpose(1, 2, 0)


@lru_cache(maxsize=4)
def _row_share(n_rows: int, n_columns: int) -> np.ndarray:
    """The share of each frequency that rings from row to row."""
    across_rows = 1 + np.cos(2 * np.pi * fft.fftfreq(n_rows))[:, None] + 1e-9
    across_columns = 1 + np.cos(2 * np.pi * fft.rfftfreq(n_columns)) + 1e-9
    return (across_columns / (across_rows + across_columns)).astype(np.float32)


@lru_cache(maxsize=4)
def _shifter(size: int, start: int, stop: int) -> np.ndarray:
    """The matrix from a line to its values in a window, at every shift."""
    phases = np.exp(2j * np.pi * fft.rfftfreq(size) * _SHIFTS[:, None])
    kernels = fft.irfft(phases, size)
    lags = (np.arange(start - _REACH, stop + _REACH)[:, None] - np.arange(size)) % size
    return kernels[:, lags].reshape(-1, size).astype(np.float32)


def _unring(lines: np.ndarray, window: slice) -> np.ndarray:
    """Along the first axis, sample each voxel at the shift that leaves one side of it smoothest."""
    size, length = len(lines), window.stop - window.start
    shifted = _shifter(size, window.start, window.stop) @ lines.reshape(size, -1)
    shifted = shifted.reshape(len(_SHIFTS), length + 2 * _REACH, -1)
    jumps = np.abs(np.diff(shifted, axis=1))
    roughness = jumps[:, :-2] + jumps[:, 1:-1]
    roughness += jumps[:, 2:]
    # Positive floats sort as their bits do. With the shift in the lowest bits, a minimum is also an
    # argmin, which NumPy is far slower to find along a first axis.
    keys = roughness.view(np.int32)
    keys &= ~_INDEX_BITS
    keys |= np.arange(len(_SHIFTS), dtype=np.int32)[:, None, None]
    smoothest = keys.min(axis=0)
    best = np.minimum(smoothest[:length], smoothest[_REACH + 1 :]) & _INDEX_BITS
    shift = _SHIFTS[best]
    place, line = np.arange(length)[:, None] + _REACH, np.arange(shifted.shape[2])
    here, beside = shifted[best, place, line], shifted[best, place - np.sign(shift).astype(int), line]
    return (here + np.abs(shift) * (beside - here)).reshape(length, *lines.shape[1:])
