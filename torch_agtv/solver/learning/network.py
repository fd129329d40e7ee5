"""The network that makes the pretrained model's graph."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_agtv.graph.patches import shifted
from torch_agtv.solver.learning.saving import saved_shapes, shapes_of
from torch_agtv.torch_internals import AdaptsToState

_INPUTS, _FROM_NEXT_SLICES, _MAPS = 8, 5, 8
_PIXELS_AT_ONCE = 2**19


def _convolution(given: int, made: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(given, made, 3, stride, padding=1), nn.SiLU())


class GraphNet(AdaptsToState):
    """A U-Net that makes edge features and strengths, slice by slice. It never writes a pixel.

    Args:
        widths: The channels at each level.
        blocks: The residual blocks at each level below the first.
        memory_channels: What it passes from graph to graph. With any, it also sees the next slices.
    """

    # What a pickle of format 1 lacks.
    memory_channels = 0

    def __init__(
        self, widths: Sequence[int] = (16, 24, 32, 40), blocks: int = 0, memory_channels: int = 0
    ) -> None:
        super().__init__()
        first, pairs = widths[0], list(itertools.pairwise(widths))
        self.memory_channels = memory_channels
        more = memory_channels and memory_channels + _FROM_NEXT_SLICES
        self.enter = _convolution(_INPUTS + more, first)
        self.down = nn.ModuleList(
            nn.Sequential(
                _convolution(a, b, 2), _convolution(b, b), *(_Block(b) for _ in range(blocks))
            )
            for a, b in pairs
        )
        self.narrow = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairs)
        self.up = nn.ModuleList(_convolution(a, a) for a, _ in pairs)
        self.leave = nn.Conv2d(first, _MAPS + memory_channels, 3, padding=1)
        self.sharpness = nn.Parameter(torch.tensor([1.2, -0.8, 0.0]))

    @classmethod
    def like(cls, state: Mapping[str, Tensor], prefix: str) -> Self:
        """One of the size that was saved."""
        shapes = {name: each or (0,) for name, each in saved_shapes(state, prefix).items()}
        lower = [
            v[0] for k, v in shapes.items() if k.startswith("down") and k.endswith(".1.0.bias")
        ]
        blocks = sum(k.startswith("down.0") and k.endswith("second.bias") for k in shapes)
        if "enter.0.bias" in shapes and "leave.bias" in shapes:
            widths, memory = [shapes["enter.0.bias"][0], *lower], shapes["leave.bias"][0] - _MAPS
            with torch.device("meta"):  # so that a false width allocates nothing
                fits = (
                    min(widths) > 0
                    and memory >= 0
                    and shapes == shapes_of(cls(widths, blocks, memory))
                )
            if fits:
                with torch.random.fork_rng(devices=[]):
                    return cls(widths, blocks, memory)
        raise ValueError(
            "the saved graph_net lacks weights, or their shapes do not fit together; save "
            "model.state_dict() whole"
        )

    def adapt_to_state(self, state: dict[str, Any], prefix: str) -> None:
        """Become the network that was saved, if another release shipped one of another size."""
        own = shapes_of(self)
        if all(own.get(name) == shape for name, shape in saved_shapes(state, prefix).items()):
            return
        other, like = self.like(state, prefix), self.sharpness
        other.to(like.device, like.dtype).requires_grad_(like.requires_grad).train(self.training)
        self.memory_channels = other.memory_channels
        for name, part in other.named_children():
            setattr(self, name, part)

    def inputs(self, context: Tensor, coupling: Tensor | None) -> Tensor:
        """(B, 7, H, W), or (B, 7, D, H, W), to the planes that the U-Net takes."""
        image, planes = context[:, :1], context[:, :1].flatten(1, -3)
        mean = functional.avg_pool2d(planes, 3, 1, 1, count_include_pad=False).view_as(image)
        parts = [image.asinh(), ((image - mean) * 20).asinh(), context[:, 1:].asinh()]
        if self.memory_channels and coupling is None:
            parts.append(torch.zeros_like(context[:, :_FROM_NEXT_SLICES]))
        elif self.memory_channels and coupling is not None:
            before, own, after = shifted(context[:, :2], 3, [-3])
            for other in (before, after):
                parts += [
                    ((other - own)[:, :1] * 10).asinh() * coupling,
                    other[:, 1:].asinh() * coupling,
                ]
            parts.append(coupling.expand_as(image))
        return torch.cat(parts, 1)

    def maps(self, inputs: Tensor) -> Tensor:
        """A change to the image, five to the features, two log strengths, and the memory."""
        if inputs.ndim == 5:
            slices = inputs.transpose(1, 2).flatten(0, 1)
            parts = slices.split(max(1, _PIXELS_AT_ONCE // slices.shape[2:].numel()))
            made = torch.cat([self.maps(each) for each in parts])
            return made.unflatten(0, (len(inputs), -1)).transpose(1, 2)
        # Channels last, in a way that `jacfwd` can follow.
        levels = [self.enter(inputs.movedim(1, -1).contiguous().movedim(-1, 1))]
        for down in self.down:
            levels.append(down(levels[-1]))
        hidden = levels.pop()
        for narrow, up in zip(self.narrow[::-1], self.up[::-1], strict=True):
            skip = levels.pop()
            hidden = up(skip + functional.interpolate(narrow(hidden), skip.shape[2:]))
        return self.leave(hidden).contiguous()

    def forward(
        self, context: Tensor, patches: Tensor, memory: Any = None, coupling: Any = None
    ) -> tuple[Tensor, ...]:
        """The features and the strengths, and the new memory if an old one is given.

        A guess at the true image takes the iterate's place among the features.
        """
        blank = context.new_zeros(len(context), self.memory_channels, *context.shape[2:])
        inputs = torch.cat([self.inputs(context, coupling), blank if memory is None else memory], 1)
        parts = self.maps(inputs).split([1, 1, 4, 2, self.memory_channels], 1)
        change, own, shifts, strengths, kept = parts
        scale = (self.sharpness[0] + self.sharpness[1] * context[:, 2:3]).exp()
        plain, broad = patches[:, :-5] * self.sharpness[2].exp(), patches[:, -5:-1] + shifts
        features = torch.cat([plain, broad, own, scale * (context[:, :1] + 0.1 * change)], 1)
        made = features, (3 * (strengths / 3).tanh()).exp()
        return made if memory is None else (*made, kept.tanh())


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), nn.Conv2d(width, width, 1)

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.second(self.first(hidden))
