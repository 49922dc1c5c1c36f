"""Gentle non-linear registration of two images that an affine has already aligned."""

import os
import tempfile
from pathlib import Path

import numpy as np

from bids_dcn.geometry import Grid, Volume, sample
from bids_dcn.locate.correlation import LogImage, standardise

_WINDOW_MM = 18.0


def matching_points(fixed: Volume, moving: Volume, grid: Grid, voxel_mm: float) -> np.ndarray:
    """For each voxel of ``grid`` in ``fixed``, the world point (X, Y, Z, 3) that matches it in ``moving``.

    The warp is ANTs SyN on locally standardised log intensity, estimated at ``voxel_mm``.
    """
    # ANTs repeats exactly only with a seed and one thread, and reads both when it is first used.
    os.environ["ANTS_RANDOM_SEED"] = "1"
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
    import ants

    coarse = grid.upright(voxel_mm)
    points = coarse.points()
    images = [LogImage.of(volume).smoothed(voxel_mm) for volume in (fixed, moving)]
    known = images[1].known(points)
    window = 2 * round(_WINDOW_MM / voxel_mm / 2) + 1
    # With no origin or direction, displacements come back along the array's axes and LPS plays no part.
    pair = [
        ants.from_numpy(standardise(sample(image.values, points), known, window), spacing=(voxel_mm,) * 3)
        for image in images
    ]
    with tempfile.TemporaryDirectory() as folder:
        result = ants.registration(
            *pair,
            type_of_transform="SyNOnly",
            initial_transform="Identity",
            syn_metric="meansquares",
            reg_iterations=(20, 8),
            flow_sigma=4,
            total_sigma=0.6,
            outprefix=str(Path(folder) / "syn"),
        )
        displacement = ants.image_read(result["fwdtransforms"][0]).numpy()
    points = grid.points()
    shifts = [sample(Volume(shift, coarse.affine), points) for shift in np.moveaxis(displacement, -1, 0)]
    return points + np.stack(shifts, axis=-1)
