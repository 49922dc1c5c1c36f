"""Checks of the image and of each outline in it. The limits are the bundle's; docs/qc.md explains them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from bids_dcn.flags import Flag, Level
from bids_dcn.geometry import Grid
from bids_dcn.locate.location import Location
from bids_dcn.segment.bundle import Label, Limits, Manifest

MAX_UNSEEN_SHARE = 0.06
MIN_VOLUME_MM3 = 1.0
_BLANK_LEVEL = 0.05
_RING_MM = (2.0, 5.0)
# Relative to white matter: fluid and lesions are brighter, and blood darker, than any healthy nucleus.
_HEALTHY_LEVELS = (0.1, 1.35)
_SD_PER_MAD = 1.4826


@dataclass(frozen=True, eq=False)
class Evidence:
    """One label, on its box's grid in the scan's world."""

    label: Label
    grid: Grid
    image: np.ndarray
    views: np.ndarray
    """Probabilities (view, X, Y, Z), one for each member and pose."""
    prior: np.ndarray | None


@dataclass(frozen=True)
class _Measures:
    volume_mm3: float
    unseen_share: float
    lesion_share: float
    contrast: float
    cnr: float
    agreement: float


def check_location(location: Location, manifest: Manifest) -> tuple[list[Flag], dict[str, Any]]:
    """A flag if the nuclei were not found, and the localiser's score."""
    measures = {"localiser_score": location.score}
    if location.found:
        return [], measures
    expected = manifest.inputs[0].name
    code, message = {
        "wrong_contrast": ("wrong_contrast", f"This is a head, but not a {expected}-like image of one."),
        "out_of_view": ("not_located", "The nuclei were not located: they lie outside the field of view."),
    }.get(
        location.fault or "",
        (
            "not_located",
            f"The nuclei were not located: nothing here looks like their surroundings in a {expected} image.",
        ),
    )
    return [Flag(code, "fail", message)], measures


def check_nuclei(
    evidence: Sequence[Evidence], scan: Grid, manifest: Manifest
) -> tuple[list[Flag], dict[str, Any]]:
    """The flags of every label, and the measures behind them."""
    rings = [_ring(item) for item in evidence]
    levels = [np.percentile(ring, 35) for ring in rings]
    flags: list[Flag] = []
    measures = {}
    for item, ring in zip(evidence, rings, strict=True):
        # A lesion may fill one side's surroundings, so white matter is read from the darker side.
        twins = [
            level
            for other, level in zip(evidence, levels, strict=True)
            if other.label.nucleus == item.label.nucleus
        ]
        found = _measure(item, scan, ring, float(min(twins)))
        limits = manifest.qc.get(item.label.nucleus, Limits())
        measures[item.label.name] = asdict(found)
        for code, level, finding in _findings(found, limits, float(scan.voxel_mm.max())):
            row_only = limits.row_only and code != "cut_by_field_of_view"
            message = f"The {item.label.name} {finding}."
            flags.append(Flag(code, level, message, item.label.nucleus, item.label.hemi, row_only))
    return flags, {"nuclei": measures}


def _findings(found: _Measures, limits: Limits, voxel_mm: float) -> Iterator[tuple[str, Level, str]]:
    if found.unseen_share > MAX_UNSEEN_SHARE:
        yield (
            "cut_by_field_of_view",
            "fail",
            f"is cut by the field of view: about {found.unseen_share:.0%} of it has no signal",
        )
        return
    if limits.max_lesion_share is not None and found.lesion_share > limits.max_lesion_share / 2:
        level: Level = "fail" if found.lesion_share > limits.max_lesion_share else "warn"
        yield (
            "lesion",
            level,
            f"has fluid, a cavity or a lesion in {found.lesion_share:.0%} of its usual place",
        )
    if found.volume_mm3 < MIN_VOLUME_MM3:
        yield "not_segmented", "fail", "was not found by any member of the model"
        return
    if (
        abs(found.contrast) < (limits.min_contrast or 0)
        or found.cnr < (limits.min_cnr or 0)
        or (limits.min_contrast and found.contrast < 0)
    ):
        yield (
            "low_contrast",
            "warn",
            (
                f"is hard to see (contrast {found.contrast:.0%}, contrast-to-noise {found.cnr:.1f}), "
                "so its outline is mostly the model's prior"
            ),
        )
    if found.agreement < (limits.min_agreement or 0):
        yield (
            "members_disagree",
            "warn",
            f"is outlined differently by the model's members (Dice {found.agreement:.2f})",
        )
    if limits.volume_mm3 and not limits.volume_mm3[0] <= found.volume_mm3 <= limits.volume_mm3[1]:
        low, high = limits.volume_mm3
        yield (
            "implausible_volume",
            "warn",
            f"measures {found.volume_mm3:.0f} mm³, outside the usual {low:g} to {high:g}",
        )
    if limits.max_voxel_mm and voxel_mm > limits.max_voxel_mm + 0.01:
        yield (
            "coarse_voxels",
            "warn",
            (
                f"is too small for voxels of {voxel_mm:.1f} mm (limit {limits.max_voxel_mm:g}), so its outline "
                "leans on the model's prior and its means include its surroundings"
            ),
        )


def _measure(item: Evidence, scan: Grid, ring: np.ndarray, white: float) -> _Measures:
    mean, outline, usual = item.views.mean(0), _outline(item), _usual_place(item)
    # A nucleus in the outermost slice has not been seen to end there.
    unseen = _blank(item.image) | ~scan.crop((slice(1, -1),) * 3).contains(item.grid.points())
    abnormal = (item.image < _HEALTHY_LEVELS[0] * white) | (item.image > _HEALTHY_LEVELS[1] * white)
    level = float(np.median(ring))
    difference = level - _mean(item.image, outline)
    noise = _SD_PER_MAD * float(np.median(np.abs(ring - level)))
    return _Measures(
        volume_mm3=float(mean.sum(dtype=float) * item.grid.voxel_mm3),
        unseen_share=max(_mean(unseen, usual), _mean(unseen, outline)),
        lesion_share=_mean(abnormal, usual),
        contrast=difference / abs(level) if level else 0.0,
        cnr=abs(difference) / noise if noise else 0.0,
        agreement=min(_soft_dice(view, other) for view in item.views for other in item.views),
    )


def _outline(item: Evidence) -> np.ndarray:
    mean = item.views.mean(0)
    return mean > mean.max() / 2


def _usual_place(item: Evidence) -> np.ndarray:
    """Where the nucleus should be, which an outline that avoids a lesion or an edge does not tell."""
    return _outline(item) if item.prior is None else item.prior > item.prior.max() / 2


def _ring(item: Evidence) -> np.ndarray:
    """Intensities just outside the outline, or anywhere in the box if there is none."""
    distance = ndimage.distance_transform_edt(~_outline(item), item.grid.voxel_mm)
    ring = (distance > _RING_MM[0]) & (distance < _RING_MM[1]) & ~_blank(item.image)
    return item.image[ring] if ring.any() else item.image.ravel()


def _blank(image: np.ndarray) -> np.ndarray:
    """Regions with no signal that reach the box's edge, as the padding of a resampled scan does."""
    quiet = np.abs(image) <= _BLANK_LEVEL * np.percentile(np.abs(image), 75)
    solid = ndimage.binary_erosion(quiet, border_value=1)
    return ndimage.binary_dilation(~ndimage.binary_fill_holes(~solid))


def _mean(values: np.ndarray, where: np.ndarray) -> float:
    return float(values[where].mean()) if where.any() else 0.0


def _soft_dice(first: np.ndarray, second: np.ndarray) -> float:
    total = float(np.sum(first**2) + np.sum(second**2))
    return 2 * float(np.sum(first * second)) / total if total else 1.0
