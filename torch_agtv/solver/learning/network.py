"""The small network behind `AGTVReconstructor.pretrained`."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

CONTEXT_CHANNELS = 7
_WIDTHS = (16, 24, 32, 40)


def _convolution(given: int, made: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(given, made, 3, stride, padding=1), nn.SiLU())


class GraphNet(nn.Module):
    """A four-level U-Net that makes edge features and strengths. It never writes a pixel."""

    def __init__(self) -> None:
        super().__init__()
        first, pairs = _WIDTHS[0], list(itertools.pairwise(_WIDTHS))
        self.enter = _convolution(CONTEXT_CHANNELS + 1, first)
        self.down = nn.ModuleList(
            nn.Sequential(_convolution(a, b, 2), _convolution(b, b)) for a, b in pairs
        )
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        self.up = nn.ModuleList(_convolution(a, a) for a, _ in pairs)
        self.leave = nn.Conv2d(first, 8, 3, padding=1)
        self.sharpness = nn.Parameter(torch.tensor([1.2, -0.8, 0.0]))

    def maps(self, context: Tensor) -> Tensor:
        """A guess at the true image, five changes to the features, and two log strengths."""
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
        maps = self.leave(hidden).contiguous()
        return torch.cat([image + 0.1 * maps[:, :1], maps[:, 1:]], 1)

    def forward(self, context: Tensor, patches: Tensor) -> tuple[Tensor, Tensor]:
        """The guess takes the iterate's place among the features. It sees a slice at a time."""
        if context.ndim == 5:
            slices = (each.transpose(1, 2).flatten(0, 1) for each in (context, patches))
            made = (each.unflatten(0, (len(context), -1)) for each in self.forward(*slices))
            return next(made).transpose(1, 2), next(made).transpose(1, 2)
        guess, own, shifts, strengths = self.maps(context).split([1, 1, 4, 2], 1)
        scale = (self.sharpness[0] + self.sharpness[1] * context[:, 2:3]).exp()
        plain, broad = patches[:, :-5] * self.sharpness[2].exp(), patches[:, -5:-1] + shifts
        return torch.cat([plain, broad, own, scale * guess], 1), (3 * (strengths / 3).tanh()).exp()
