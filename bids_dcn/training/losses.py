"""Segmentation losses. docs/networks.md has their formulas.

Each takes a network's output and targets (N, structures, X, Y, Z): the share of each voxel that each
structure fills, or NaN where that is not known. An output with one more channel than the targets is read
as a softmax with the background first, and any other as a sigmoid per structure. Every term is worked out
per structure and then averaged, so that a small structure counts as much as a large one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

Output = Tensor | tuple[Tensor, Tensor]

_VOXELS = (2, 3, 4)
_SMOOTH = 1.0  # voxels; it defines the overlap of a structure that is absent


@dataclass(frozen=True)
class _Comparison:
    """Predictions beside targets. Whatever is unknown is zero in ``known``, ``found`` and ``truth``."""

    log_inside: Tensor
    log_outside: Tensor
    found: Tensor
    truth: Tensor
    known: Tensor

    @classmethod
    def of(cls, output: Output, targets: Tensor) -> "_Comparison":
        logits = (output[0] if isinstance(output, tuple) else output).float().contiguous()
        known = (~targets.isnan()).float()
        if logits.shape[1] == targets.shape[1] + 1:
            log_inside = logits.log_softmax(1)[:, 1:]
            log_outside = torch.log1p(-log_inside.exp().clamp(max=1 - 1e-6))
        else:
            log_inside = functional.logsigmoid(logits)
            log_outside = log_inside - logits
        return cls(log_inside, log_outside, log_inside.exp() * known, targets.float().nan_to_num(), known)

    def mean(self, per_structure: Tensor) -> Tensor:
        """The mean of values (N, structures), over the structures that were traced."""
        traced = self.known.amax(_VOXELS)
        return (per_structure * traced).sum() / traced.sum().clamp(min=1)

    def voxel_mean(self, per_voxel: Tensor) -> Tensor:
        """Each structure's mean over its known voxels, shaped (N, structures)."""
        return (per_voxel * self.known).sum(_VOXELS) / self.known.sum(_VOXELS).clamp(min=1)

    def cross_entropy(self) -> Tensor:
        return self.mean(self.voxel_mean(-self.truth * self.log_inside - (1 - self.truth) * self.log_outside))

    def dice(self) -> Tensor:
        # With squares below the line, the best prediction of a partly filled voxel is its share.
        shared = (self.found * self.truth).sum(_VOXELS)
        total = (self.found.square() + self.truth.square()).sum(_VOXELS)
        return self.mean(1 - (2 * shared + _SMOOTH) / (total + _SMOOTH))


def dice_cross_entropy(output: Output, targets: Tensor) -> Tensor:
    """Soft Dice plus three times the cross-entropy."""
    comparison = _Comparison.of(output, targets)
    return comparison.dice() + 3 * comparison.cross_entropy()


def hybrid(output: Output, targets: Tensor) -> Tensor:
    """DCN-Net's loss: Tversky and focal terms for each structure, an attention term and an overlap term."""
    pair = _Comparison.of(output, targets)
    rest_found, rest_truth = pair.known - pair.found, pair.known - pair.truth
    squared_error = (pair.found - pair.truth).square()
    inside = 1 - _tversky(pair.found, pair.truth, 0.3, 0.7)
    inside = inside - pair.voxel_mean(squared_error * pair.truth * pair.log_inside)
    outside = 1 - _tversky(rest_found, rest_truth, 0.3, 0.7)
    outside = outside - pair.voxel_mean(squared_error * rest_truth * pair.log_outside)
    # Each of the two classes is weighted by the other's share of the volume.
    share = pair.voxel_mean(pair.truth)
    segmentation = targets.shape[1] * pair.mean(0.5 * ((1 - share) * inside + share * outside))
    return segmentation + 0.5 * attention_loss(output, targets) + 0.1 * overlap_loss(pair.log_inside.exp())


def attention_loss(output: Output, targets: Tensor) -> Tensor:
    """Cross-entropy between the attention map, if the network has one, and all structures together."""
    if not isinstance(output, tuple):
        return output.new_zeros(())
    return _Comparison.of(output[1], targets.sum(1, keepdim=True).clamp(max=1)).cross_entropy()


def overlap_loss(probabilities: Tensor) -> Tensor:
    """The mean Dice between the predictions of different structures."""
    flat = probabilities.flatten(2)
    first, second = torch.triu_indices(flat.shape[1], flat.shape[1], 1)
    if not len(first):
        return flat.new_zeros(())
    shared, sizes = (flat @ flat.mT)[:, first, second], flat.sum(2)
    return (2 * shared / (sizes[:, first] + sizes[:, second]).clamp(min=1e-6)).mean()


def _tversky(found: Tensor, truth: Tensor, false_positive: float, false_negative: float | Tensor) -> Tensor:
    shared = (found * truth).sum(_VOXELS)
    extra, missed = found.sum(_VOXELS) - shared, truth.sum(_VOXELS) - shared
    return (shared + _SMOOTH) / (shared + false_positive * extra + false_negative * missed + _SMOOTH)
