"""MONAI's Attention U-Net, V-Net and U-Net++, made to take images of any size."""

from collections.abc import Sequence

from monai.networks import nets
from torch import Tensor, nn

from bids_dcn.networks.layers import SPARSE_LOGIT, crop_like, pad_to_multiple


class Padded(nn.Module):
    """A network that halves its input ``halvings`` times, and whose last layer is ``head``."""

    def __init__(self, network: nn.Module, head: nn.Module, halvings: int) -> None:
        super().__init__()
        self.network = network
        self.multiple = 2**halvings
        nn.init.constant_(head.get_parameter("bias"), SPARSE_LOGIT)

    def forward(self, image: Tensor) -> Tensor:
        output = self.network(pad_to_multiple(image, self.multiple))
        return crop_like(output[-1] if isinstance(output, list) else output, image)


def attention_unet(in_channels: int, out_channels: int, *, channels: Sequence[int] = (16, 32, 64)) -> Padded:
    """The Attention U-Net of Schlemper et al. (2019), with a level for each of ``channels``."""
    network = nets.AttentionUnet(3, in_channels, out_channels, channels, strides=[2] * (len(channels) - 1))
    return Padded(network, network.model[-1].get_submodule("conv"), len(channels) - 1)


def vnet(in_channels: int, out_channels: int, *, dropout: float = 0.0) -> Padded:
    """The V-Net of Milletari et al. (2016). It takes 1, 2, 4, 8 or 16 input channels."""
    network = nets.VNet(
        3, in_channels, out_channels, dropout_prob_down=dropout, dropout_prob_up=(dropout, dropout)
    )
    return Padded(network, network.out_tr.conv2, 4)


def unet_plus_plus(
    in_channels: int, out_channels: int, *, channels: Sequence[int] = (16, 16, 32, 64, 128)
) -> Padded:
    """The U-Net++ of Zhou et al. (2019), with five levels."""
    network = nets.BasicUNetPlusPlus(3, in_channels, out_channels, (*channels, channels[0]), norm="batch")
    return Padded(network, network.final_conv_0_4, 4)
