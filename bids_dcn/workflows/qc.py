"""The content of ``qc.json``: the verdict on a scan, and the facts that the reports need."""

from collections import Counter
from dataclasses import asdict, replace
from typing import Any

from bids_dcn import __version__
from bids_dcn.bids.derivatives import APP_NAME
from bids_dcn.dwi.gradients import shell_values
from bids_dcn.dwi.series import Series
from bids_dcn.errors import DcnError
from bids_dcn.flags import scan_status
from bids_dcn.locate.location import Location
from bids_dcn.segment.bundle import Bundle, Manifest
from bids_dcn.segment.crop import box_in_scan
from bids_dcn.workflows.job import Job
from bids_dcn.workflows.products import Products

_MOTION_FIELDS = ("bvals", "translations_mm", "rotations_deg", "displacement_mm")
_SCANNER_FIELDS = {
    "manufacturer": ("Manufacturer", str),
    "scanner_model": ("ManufacturersModelName", str),
    "field_strength_t": ("MagneticFieldStrength", int | float),
    "echo_time_s": ("EchoTime", int | float),
    "phase_encoding": ("PhaseEncodingDirection", str),
}


def describe_scan(job: Job, products: Products) -> dict[str, Any]:
    """It holds no time, host or absolute path, so that every run of a scan writes the same."""
    bundle, segmentation = job.settings.bundle, products.segmentation
    motion = products.block.motion if products.block else None
    top = f"{job.settings.bids_dir}/"
    return {
        "status": scan_status(products.flags),
        "flags": [asdict(flag) | {"message": flag.message.replace(top, "")} for flag in products.flags],
        "scan": job.scan.name,
        "sources": job.source_uris,
        "model": _model(bundle),
        "software": {"name": APP_NAME, "version": __version__},
        "options": asdict(job.settings.options),
        "acquisition": _acquisition(job, products),
        "location": _location(segmentation.location, bundle.manifest) if segmentation else None,
        "steps": _steps(job, products),
        "motion": {key: getattr(motion, key).round(4) for key in _MOTION_FIELDS} if motion else None,
        "measures": products.measures,
    }


def _model(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    return {
        "name": manifest.name,
        "checksum": bundle.checksum,
        **manifest.model_dump(include={"seg", "experimental", "description", "trained_on", "labels"}),
        "inputs": [channel.name for channel in manifest.inputs],
        "architectures": [member.architecture for box in manifest.boxes for member in box.members],
    }


def _acquisition(job: Job, products: Products) -> dict[str, Any]:
    try:
        metadata = job.scan.runs[0].metadata()
    except DcnError:
        metadata = {}
    grid = products.channels.volumes[0].grid if products.channels else None
    return {
        "voxel_mm": grid.voxel_mm.round(4) if grid else None,
        "shape": grid.shape if grid else None,
        "n_volumes": len(products.series.bvals) if products.series else None,
        "shells": _shells(products.series) if products.series else None,
        "preprocessed": job.scan.is_preprocessed,
    } | {
        key: metadata[field] if isinstance(metadata.get(field), kind) else None
        for key, (field, kind) in _SCANNER_FIELDS.items()
    }


def _shells(series: Series) -> list[dict[str, int]]:
    weighted = Counter(round(value) for value in shell_values(series.bvals[~series.is_b0]))
    return [{"b": b, "n": n} for b, n in [(0, int(series.is_b0.sum())), *sorted(weighted.items())]]


def _location(location: Location, manifest: Manifest) -> dict[str, Any]:
    boxes = [
        box_in_scan(box, location.reference_to_scan, mirrored=mirrored).corners().round(2)
        for box in manifest.boxes
        for mirrored in box.mirrorings
    ]
    return asdict(location) | {"boxes": boxes}


def _steps(job: Job, products: Products) -> list[dict[str, Any]]:
    corrections = products.block.steps if products.block else ()
    if job.scan.is_preprocessed:
        corrections = tuple(
            replace(step, detail="The input is already preprocessed.") for step in corrections
        )
    return [asdict(step) for step in (*corrections, *(products.fit.steps if products.fit else ()))]
