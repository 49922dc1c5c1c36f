"""Carrying probabilities from a box back to the scan's own voxels."""

import numpy as np

from bids_dcn.geometry import Grid, Slices, Volume, sample

_SUBVOXEL_MM = 0.7


def voxel_shares(views: np.ndarray, box: Grid, scan: Grid) -> tuple[Slices, np.ndarray]:
    """A block of the scan, and the share (view, X, Y, Z) of each of its voxels that a structure fills.

    ``views`` holds probabilities on ``box``, which lies in the scan's world.
    """
    present = views.max(0) > 0
    block = (
        scan.slices_around(box.corners_of(present), box.voxel_mm.max()) if present.any() else (slice(0),) * 3
    )
    near = scan.crop(block)
    splits = np.ceil(scan.voxel_mm / _SUBVOXEL_MM - 0.01).astype(int)
    to_subvoxels = np.diag([*(1 / splits), 1.0])
    to_subvoxels[:3, 3] = (1 / splits - 1) / 2
    points = Grid(tuple(near.shape * splits), near.affine @ to_subvoxels).points()
    in_box = box.contains(points)
    split_shape = np.c_[near.shape, splits].ravel()
    shares = [
        (sample(Volume(view, box.affine), points) * in_box).reshape(split_shape).mean((1, 3, 5))
        for view in views
    ]
    return block, np.stack(shares)


def label_map(shares: np.ndarray, indices: list[int]) -> np.ndarray:
    """Labels from shares (X, Y, Z, label).

    A label takes the voxels that it half fills, and then its fullest others until it has its own volume.
    Otherwise a thin nucleus would shrink, or vanish, at clinical voxel sizes.
    """
    total = shares.sum(-1)
    candidates = shares[total > 0]
    eligible = np.repeat(total[total > 0, None] >= 0.5, len(indices), axis=1)
    for column, share in enumerate(candidates.T):
        if share.any():
            count = max(round(float(share.sum(dtype=float))), 1)
            eligible[:, column] |= share >= np.sort(share)[-count]
    labels = np.zeros(total.shape, np.uint8)
    labels[total > 0] = np.array(indices)[(candidates * eligible).argmax(1)] * eligible.any(1)
    return labels
