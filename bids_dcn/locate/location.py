"""What a localiser returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Location:
    """Where the reference frame, MNI152NLin2009cSym, lies in a scan."""

    reference_to_scan: np.ndarray
    """4 × 4, from reference to scan world coordinates."""
    method: str
    """``cnn`` or ``registration``."""
    score: float
    """Local correlation with the reference image around the nuclei: 1 is a perfect match."""
    found: bool
    """Whether the localiser's own checks passed."""
