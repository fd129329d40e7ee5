"""The small network behind `AGTVReconstructor.pretrained`."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_agtv.solver.edges import CONTEXT_CHANNELS

_WIDTHS = (16, 24, 32, 40)
_OWN_FEATURES = 4


def _convolution(given: int, made: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(given, made, 3, stride, padding=1), nn.SiLU())


class GraphNet(nn.Module):
    """A four-level U-Net that makes edge features and strengths. It never writes a pixel."""

    def __init__(self) -> None:
        super().__init__()
        first, pairs = _WIDTHS[0], list(zip(_WIDTHS, _WIDTHS[1:], strict=False))
        self.enter = _convolution(CONTEXT_CHANNELS + 1, first)
        self.down = nn.ModuleList(
            nn.Sequential(_convolution(a, b, 2), _convolution(b, b)) for a, b in pairs
        )
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        self.up = nn.ModuleList(_convolution(a, a) for a, _ in pairs)
        self.leave = nn.Conv2d(first, _OWN_FEATURES + 4, 3, padding=1)

    def forward(self, context: Tensor, patches: Tensor) -> tuple[Tensor, Tensor]:
        image = context[:, :1]
        mean = functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)
        detail = ((image - mean) * 20).asinh()
        inputs = torch.cat([image.asinh(), detail, context[:, 1:].asinh()], 1)
        levels = [self.enter(inputs.contiguous(memory_format=torch.channels_last))]
        for down in self.down:
            levels.append(down(levels[-1]))
        hidden = levels.pop()
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            skip = levels.pop()
            hidden = up(skip + functional.interpolate(narrow(hidden), skip.shape[2:]))
        own, shifts, strengths = self.leave(hidden).contiguous().split([_OWN_FEATURES, 2, 2], 1)
        # The patch's middle and the iterate's own value are corrected; the rest stands.
        middle = patches.shape[1] // 2 - 1
        corrected = [patches[:, middle : middle + 1] + shifts[:, :1], patches[:, -1:] + shifts[:, 1:]]
        rest = [patches[:, :middle], patches[:, middle + 1 : -1]]
        return torch.cat([*rest, *corrected, own], 1), (3 * (strengths / 3).tanh()).exp()
