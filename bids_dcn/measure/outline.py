"""What the image says about each outline: how much of it is seen, how clearly, and how the members agree."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bids_dcn.geometry import Grid
from bids_dcn.segment.bundle import Label

_BLANK_LEVEL = 0.05
_RING_MM = (2.0, 5.0)
_BRIGHTEST_WHITE = 1.15
_TRIMS = 4
_MAX_BIAS = 1.2
# Relative to white matter: fluid and lesions are brighter, and blood darker, than any healthy nucleus.
_HEALTHY_LEVELS = (0.1, 1.35)
_PLAY_MM = 2.0
_SD_PER_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Outline:
    """One label, on its box's grid in the scan's world."""

    label: Label
    grid: Grid
    image: np.ndarray
    views: np.ndarray
    """Probabilities (view, X, Y, Z), one for each member and pose."""
    prior: np.ndarray | None

    @cached_property
    def inside(self) -> np.ndarray:
        mean = self.views.mean(0)
        return mean > mean.max() / 2

    @property
    def usual_place(self) -> np.ndarray:
        """Where the nucleus should be, which an outline that avoids a lesion or an edge does not tell."""
        return self.inside if self.prior is None else self.prior > self.prior.max() / 2

    @cached_property
    def blank(self) -> np.ndarray:
        """Regions with no signal that reach the box's edge, as the padding of a resampled scan does."""
        quiet = np.abs(self.image) <= _BLANK_LEVEL * np.percentile(np.abs(self.image), 90)
        solid = ndimage.binary_erosion(quiet, border_value=1)
        return ndimage.binary_dilation(~ndimage.binary_fill_holes(~solid), iterations=2)

    @property
    def white(self) -> float:
        return float(np.median(self.surroundings))

    @cached_property
    def surroundings(self) -> np.ndarray:
        """The intensities of white matter in a shell around the outline, or in the box if it is empty."""
        distance = ndimage.distance_transform_edt(~self.inside, self.grid.voxel_mm)
        shell = (distance > _RING_MM[0]) & (distance < _RING_MM[1]) & ~self.blank
        values = self.image[shell] if self.inside.any() and shell.any() else self.image.ravel()
        # Fluid and cortex would lend contrast to an invisible nucleus. A signed map has no such scale.
        for _ in range(_TRIMS if np.percentile(values, 5) > 0 else 0):
            values = values[values < _BRIGHTEST_WHITE * np.median(values)]
        return values


@dataclass(frozen=True)
class OutlineMeasures:
    """docs/qc.md defines them."""

    volume_mm3: float
    unseen_share: float
    lesion_share: float
    contrast: float
    cnr: float
    agreement: float


def measure_outline(outline: Outline, others: Sequence[Outline], scan: Grid) -> OutlineMeasures:
    """Measure one of a scan's outlines. ``others`` may include it."""
    # A nucleus in the outermost slice has not been seen to end there.
    unseen = outline.blank | ~scan.crop((slice(1, -1),) * 3).contains(outline.grid.points())
    level = outline.white
    darkness = level - _mean(outline.image, outline.inside)
    noise = _SD_PER_MAD * float(np.median(np.abs(outline.surroundings - level)))
    pairs = itertools.combinations(outline.views, 2)
    return OutlineMeasures(
        volume_mm3=float(outline.views.mean(0).sum(dtype=float) * outline.grid.voxel_mm3),
        unseen_share=max(_mean(unseen, outline.usual_place), _mean(unseen, outline.inside)),
        lesion_share=_lesion_share(outline, others),
        contrast=darkness / abs(level) if level else 0.0,
        cnr=abs(darkness) / noise if noise else 0.0,
        agreement=min(itertools.starmap(_soft_dice, pairs)),
    )


def _lesion_share(outline: Outline, others: Sequence[Outline]) -> float:
    # A lesion may fill one side's surroundings, so the other side caps the level of white matter.
    caps = [_MAX_BIAS * other.white for other in others if other.label.nucleus == outline.label.nucleus]
    white = min(outline.white, *caps)
    abnormal = (outline.image < _HEALTHY_LEVELS[0] * white) | (outline.image > _HEALTHY_LEVELS[1] * white)
    # A swollen ventricle pushes a whole nucleus aside, which is no lesion, so the best nearby place counts.
    steps = np.diag(np.round(_PLAY_MM / outline.grid.voxel_mm).astype(int))
    shifts = [(0, 0, 0), *steps, *-steps]
    return min(_mean(abnormal, np.roll(outline.usual_place, shift, (0, 1, 2))) for shift in shifts)


def _mean(values: np.ndarray, where: np.ndarray) -> float:
    return float(values[where].mean()) if where.any() else 0.0


def _soft_dice(first: np.ndarray, second: np.ndarray) -> float:
    total = float(np.sum(first**2) + np.sum(second**2))
    return 2 * float(np.sum(first * second)) / total if total else 1.0
