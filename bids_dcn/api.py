"""The Python API. docs/api.md describes all of it; anything else in the package may change."""

import os
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_dcn.errors import DataError, DcnError
from bids_dcn.flags import Flag, Status, row_status
from bids_dcn.geometry import Volume
from bids_dcn.images import open_image, to_nifti
from bids_dcn.segment.bundle import DEFAULT_MODEL, load_bundle
from bids_dcn.segment.device import resolve_device
from bids_dcn.segment.scan import segment_scan

__all__ = ["DcnError", "Flag", "Result", "segment"]

Image = str | os.PathLike[str] | nib.Nifti1Image


@dataclass(frozen=True, eq=False)
class Result:
    """The nuclei of one scan. Images lie on the first input's grid."""

    status: Status
    flags: tuple[Flag, ...]
    volumes_mm3: dict[str, float]
    """By label name, such as ``left dentate``. NaN where the scan or that nucleus failed."""
    dseg: nib.Nifti1Image
    probseg: nib.Nifti1Image
    uncertainty: nib.Nifti1Image


def segment(
    *images: Image,
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    localiser: str = "auto",
    device: str = "auto",
) -> Result:
    """Segment one scan, given as a 3D file or nibabel image for each contrast that the model takes.

    An unusable file or option raises `DcnError`. An image that cannot be trusted has the status ``fail``.
    """
    bundle = load_bundle(model if isinstance(model, str) else Path(model))
    read = [_read(image) for image in images]
    found = segment_scan(
        [volume for volume, _ in read], bundle, localiser=localiser, device=resolve_device(device)
    )
    found = replace(found, flags=(*(flag for _, flags in read for flag in flags), *found.flags))
    volumes = {
        label.name: np.nan if row_status(found.flags, label.nucleus, label.hemi) == "fail" else float(volume)
        for label, volume in zip(found.labels, found.volumes_mm3, strict=True)
    }
    return Result(
        found.status, found.flags, volumes, *map(to_nifti, (found.dseg, found.shares, found.uncertainty))
    )


def _read(image: Image) -> tuple[Volume, tuple[Flag, ...]]:
    if isinstance(image, nib.Nifti1Image):
        # Through a file, so that it meets the same checks.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "image.nii"
            nib.Nifti1Image(
                image.get_fdata(caching="unchanged"), image.affine, image.header, dtype=np.float32
            ).to_filename(path)
            return _read(path)
    opened = open_image(Path(image))
    if opened.n_volumes > 1:
        raise DataError(
            f"{opened.path} has {opened.n_volumes} volumes, and one is needed. Give the mean b0, "
            "or run bids-dcn on the whole series."
        )
    return opened.read(), opened.flags
