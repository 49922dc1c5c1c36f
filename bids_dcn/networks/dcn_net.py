"""DCN-Net (Kim et al., 2020)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from bids_dcn.networks.layers import DenseBlock, Head, conv_unit, crop_like, join, pad_to_multiple

_STEM_CHANNELS = 16
_ENCODER_GROWTH = 8
_ENCODER_DILATIONS = ((1, 1, 2), (1, 1, 2, 4), (1, 1, 2, 4, 8))


class Attention(nn.Module):
    """Scores each voxel of a skip connection, given the decoder's coarser features."""

    def __init__(self, skip_channels: int, gate_channels: int) -> None:
        super().__init__()
        self.project = nn.Conv3d(skip_channels, gate_channels, 1)
        self.squeeze = nn.Linear(gate_channels, 1)
        self.score = nn.Linear(3, 1)

    def forward(self, skip: Tensor, gate: Tensor) -> Tensor:
        joined = (self.project(skip) + gate).movedim(1, -1)
        pooled = [joined.mean(-1, keepdim=True), joined.max(-1, keepdim=True).values, self.squeeze(joined)]
        return self.score(functional.elu(torch.cat(pooled, -1))).sigmoid().movedim(-1, 1)


class DecoderLevel(nn.Module):
    """Doubles the resolution, joins the attended skip connection, and applies a dense block."""

    def __init__(self, coarse: int, skip: int, *, up: int, merged: int, growth: int, layers: int) -> None:
        super().__init__()
        self.up = nn.ConvTranspose3d(coarse, up, 2, stride=2)
        self.attention = Attention(skip, up)
        self.merge = conv_unit(up + skip, merged, kernel=1)
        self.block = DenseBlock(merged, growth, [1] * layers)

    def forward(self, coarse: Tensor, skip: Tensor) -> tuple[Tensor, Tensor]:
        gate = self.up(coarse)
        score = self.attention(skip, gate)
        return self.block(self.merge(join(gate, skip * score))), score


class DCNNet(nn.Module):
    """A dilated dense encoder that never pools, under the decoder of an FC-DenseNet.

    Only the skip connections are pooled, and each is joined by the image at its scale. Every structure
    has a head of its own, whose one logit is the difference of the two in the paper's two-class softmax.
    In training mode the network also gives the logit of its attention map, which a loss may supervise.
    """

    def __init__(self, in_channels: int, out_channels: int) -> None:
        super().__init__()
        self.stem = conv_unit(in_channels, _STEM_CHANNELS)
        self.encoder = nn.ModuleList()
        widths = [_STEM_CHANNELS]
        for dilations in _ENCODER_DILATIONS:
            self.encoder.append(block := DenseBlock(widths[-1], _ENCODER_GROWTH, dilations))
            widths.append(block.out_channels)
        full, half, quarter = widths[1], widths[2] + in_channels, widths[3] + in_channels
        self.bottleneck = DenseBlock(quarter, 16, [1] * 5)
        # The paper gives only the total of weights. Ours sit mostly at coarse levels, where they are fast.
        self.decoder = nn.ModuleList(
            [
                DecoderLevel(quarter + 80, quarter, up=32, merged=64, growth=16, layers=5),
                DecoderLevel(144, half, up=16, merged=32, growth=16, layers=4),
                DecoderLevel(96, full, up=16, merged=16, growth=8, layers=3),
            ]
        )
        self.heads = Head(40, out_channels)
        self.attention_head = Head(len(self.decoder), 1)

    def forward(self, image: Tensor) -> Tensor | tuple[Tensor, Tensor]:
        padded = pad_to_multiple(image, 8)
        features = self.encoder[0](self.stem(padded))
        skips = [features]
        for level, scale in ((1, 2), (2, 4)):
            features = self.encoder[level](features)
            small_image = functional.interpolate(padded, scale_factor=1 / scale, mode="area")
            pooled = functional.max_pool3d(features, scale)
            skips.append(join(pooled, small_image.to(pooled.dtype)))
        features = self.bottleneck(functional.max_pool3d(skips[-1], 2))
        scores = []
        for decoder in self.decoder:
            features, score = decoder(features, skips.pop())
            scores.append(score)
        logits = crop_like(self.heads(features), image)
        if not self.training:
            return logits
        maps = [functional.interpolate(score.float(), padded.shape[2:], mode="trilinear") for score in scores]
        return logits, crop_like(self.attention_head(torch.cat(maps, 1)), image)
