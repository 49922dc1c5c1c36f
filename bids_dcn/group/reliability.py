"""Test-retest reliability, from the people who were scanned more than once."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats


@dataclass(frozen=True)
class Reliability:
    n: int
    n_scans: int
    within_sd: float
    cv_percent: float | None
    icc: float | None = None
    icc_low: float | None = None
    icc_high: float | None = None


def measure_reliability(scans: pd.Series, *, has_cv: bool) -> Reliability | None:
    """ICC(1,1) with its 95% interval, and the root mean square of each person's coefficient of variation.

    ``scans`` is indexed by person, and people may have different numbers of scans. None without repeats.
    """
    persons = scans[scans.index.duplicated(keep=False)].groupby(level=0).agg(["count", "mean", "var"])
    if persons.empty:
        return None
    counts, means, variances = persons.to_numpy().T
    n, total = len(counts), int(counts.sum())
    within = ((counts - 1) * variances).sum() / (total - n)
    cv = 100 * np.sqrt(np.mean(variances / means**2)) if has_cv and (means > 0).all() else None
    if n < 2 or within == 0:
        return Reliability(n, total, np.sqrt(within), cv, icc=1.0 if np.ptp(means) > 0 else None)
    between = (counts * (means - np.average(means, weights=counts)) ** 2).sum() / (n - 1)
    repeats = (total - (counts**2).sum() / total) / (n - 1)
    ratios = between / within / np.array([1, *stats.f.ppf([0.975, 0.025], n - 1, total - n)])
    return Reliability(n, total, np.sqrt(within), cv, *((ratios - 1) / (ratios + repeats - 1)))
