"""The 2D dilated network of Gaviraghi et al. (2021), after Perone et al. (2018)."""

import torch
from torch import Tensor, nn

from bids_dcn.networks.layers import Head

_BRANCH_DILATIONS = (6, 12, 18, 24)


class Dilated2D(nn.Module):
    """Segments each axial slice on its own, with five parallel branches and no pooling."""

    def __init__(self, in_channels: int, out_channels: int, *, width: int = 32, dropout: float = 0.2) -> None:
        super().__init__()

        def unit(
            inputs: int = width, outputs: int = width, *, kernel: int = 3, dilation: int = 1
        ) -> nn.Module:
            return nn.Sequential(
                nn.Conv2d(inputs, outputs, kernel, padding="same", dilation=dilation, bias=False),
                nn.BatchNorm2d(outputs),
                nn.ReLU(inplace=True),
                nn.Dropout(dropout),
            )

        self.trunk = nn.Sequential(unit(in_channels), unit(), unit(dilation=2), unit(dilation=2))
        self.branches = nn.ModuleList([nn.Sequential(unit(), unit(kernel=1))])
        self.branches.extend(nn.Sequential(unit(dilation=d), unit(dilation=d)) for d in _BRANCH_DILATIONS)
        self.merge = unit(len(self.branches) * width, 2 * width, kernel=1)
        self.head = Head(2 * width, out_channels)

    def forward(self, image: Tensor) -> Tensor:
        slices = image.movedim(-1, 1).flatten(0, 1).to(memory_format=torch.channels_last)
        features = self.trunk(slices)
        features = self.merge(torch.cat([branch(features) for branch in self.branches], 1))
        return self.head(features).unflatten(0, (len(image), -1)).movedim(1, -1)
