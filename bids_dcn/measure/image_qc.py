"""The flags of an image and of each outline in it. The limits are the bundle's; docs/qc.md explains them."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from bids_dcn.flags import Flag, Level
from bids_dcn.geometry import Grid
from bids_dcn.locate.location import Location
from bids_dcn.measure.outline import Outline, OutlineMeasures, measure_outline
from bids_dcn.segment.bundle import Limits, Manifest

MAX_UNSEEN_SHARE = 0.08
MIN_VOLUME_MM3 = 1.0
LESION_WARNING_SHARE = 0.3  # of the limit at which it fails

Finding = tuple[str, Level, str]


def check_location(location: Location, manifest: Manifest) -> list[Flag]:
    """A flag if the nuclei were not found."""
    contrast = manifest.inputs[0].name
    if location.found:
        return []
    if location.fault == "wrong_contrast":
        return [Flag("wrong_contrast", "fail", f"This looks like a head, but not like a {contrast} of one.")]
    if location.fault == "out_of_view":
        return [
            Flag("not_located", "fail", "The nuclei were not located: they lie outside the field of view.")
        ]
    message = f"The nuclei were not located: this is no {contrast}-like image, or it misses them."
    return [Flag("not_located", "fail", message)]


def check_outlines(
    outlines: Sequence[Outline], scan: Grid, manifest: Manifest
) -> tuple[list[Flag], dict[str, Any]]:
    """The flags of every label, and the measures behind them by its name."""
    flags, measures = [], {}
    for outline in outlines:
        label, found = outline.label, measure_outline(outline, outlines, scan)
        limits = manifest.qc.get(label.nucleus, Limits())
        measures[label.name] = asdict(found)
        findings = list(_damage(found, limits))
        if not any(level == "fail" for _, level, _ in findings):
            findings += _doubts(found, limits, float(scan.voxel_mm.max()))
        for code, level, text in findings:
            row_only = limits.row_only and code != "cut_by_field_of_view"
            flags.append(Flag(code, level, f"The {label.name} {text}.", label.nucleus, label.hemi, row_only))
    return flags, measures


def _damage(found: OutlineMeasures, limits: Limits) -> Iterator[Finding]:
    lesion = f"has fluid, a cavity or a lesion in {found.lesion_share:.0%} of its usual place"
    if found.unseen_share > MAX_UNSEEN_SHARE:
        text = f"is cut by the field of view: {found.unseen_share:.0%} of it lies at or beyond the edge"
        yield "cut_by_field_of_view", "fail", text
    elif limits.max_lesion_share is not None and found.lesion_share > limits.max_lesion_share:
        yield "lesion", "fail", lesion
    elif found.volume_mm3 < MIN_VOLUME_MM3:
        yield "not_segmented", "fail", "was not found by any member of the model"
    elif limits.max_lesion_share and found.lesion_share > LESION_WARNING_SHARE * limits.max_lesion_share:
        yield "lesion", "warn", lesion


def _doubts(found: OutlineMeasures, limits: Limits, voxel_mm: float) -> Iterator[Finding]:
    if _is_below(found.contrast, limits.min_contrast) or _is_below(found.cnr, limits.min_cnr):
        values = f"contrast {found.contrast:.0%}, contrast-to-noise {found.cnr:.1f}"
        yield "low_contrast", "warn", f"is hard to see ({values}), so its outline is mostly the model's prior"
    if _is_below(found.agreement, limits.min_agreement):
        text = f"is outlined differently by the model's members (Dice {found.agreement:.2f})"
        yield "members_disagree", "warn", text
    low, high = limits.volume_mm3 or (0, found.volume_mm3)
    if not low <= found.volume_mm3 <= high:
        text = f"measures {found.volume_mm3:.0f} mm³, outside the usual {low:g} to {high:g}"
        yield "implausible_volume", "warn", text
    if limits.max_voxel_mm and round(voxel_mm, 2) > limits.max_voxel_mm:
        text = f"is too small for {voxel_mm:.1f} mm voxels, so its outline leans on the model's prior"
        yield "coarse_voxels", "warn", f"{text}, and its means include its surroundings"


def _is_below(value: float, limit: float | None) -> bool:
    return limit is not None and value < limit
