"""What the default graph compares pixels by: patches of a guide image, or a network's output."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_agtv.graph import regions
from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.patches import blurred, by_slices, coordinates, mirrored, mixed, shifted
from torch_agtv.torch_internals import with_parameters

Channels = list[tuple[Tensor, Tensor]]
"""Images, each with its weight."""


class Features(NamedTuple):
    values: Tensor  # (B, C, *size), in kernel widths
    strengths: tuple[Tensor, ...]  # of each pixel's K-NN edges and of its adjacent ones, (B, 1, N)
    distances: tuple[Tensor, ...]  # factors on their squared distances
    memory: Tensor | None  # what the network leaves for its next call


def compared(
    options: GraphOptions, image: Tensor, residual: Tensor, s: GraphScales
) -> tuple[Channels, regions.Factors]:
    """The features before they are stacked, and how each region sways its edges.

    The iterate alone would join pixels that already agree and lock its errors in, so the guide
    gets back part of `residual`, the FBP of what the iterate leaves unexplained. In a volume
    a patch is a weighted mean of three slices' patches, which does as well as their 27 values.
    """
    size, z, factor = options.patch_size, s.slices, s.kernel_factor

    def guided(image: Tensor, shared: Tensor, share: Tensor) -> Tensor:
        returned = s.residual * shared + s.blurred_residual * blurred(shared)
        return image.addcmul(share, returned, value=options.residual)

    region = regions.factors(image, s)
    residual = residual if z is None else mixed(residual, z.residual_mix)
    guide = by_slices(guided, image, residual, region.residual)
    broad = guide if z is None else mixed(guide, z.broad_mix)
    broad = by_slices(lambda each: blurred(blurred(each)), broad)
    guide = guide if z is None else mixed(guide, z.patch_mix)
    away = coordinates((size, size), image).square().sum(0).flatten() * (3 / size) ** 2
    tapers = torch.exp(-s.taper * away.view(-1, *[1] * image.ndim)) * (3 / size) / s.width
    channels = list(zip(shifted(guide, size), tapers, strict=True))
    channels += [
        (broad, 1 / s.broad_width),
        *((each, 1 / s.slope_width) for each in by_slices(_slopes, broad).unbind(1)),
    ]
    channels.append((image, 1 / s.image_width))
    return [(values, weight / factor) for values, weight in channels], region


def adaptive_features(
    options: GraphOptions,
    network: nn.Module | None,
    parameters: dict[str, Tensor],
    image: Tensor,
    residual: Tensor,
    memory: Tensor | None,
    s: GraphScales,
) -> Features:
    """`parameters`, if there are any, stand in for the network's own."""
    (channels, region), z = compared(options, image, residual, s), s.slices
    values = _stacked(channels)
    del channels
    far, local, *distances = (each.flatten(1).unsqueeze(1) for each in region[:4])
    if network is not None:
        planes = (each.expand_as(image) for each in s.conditions)
        context = torch.stack([image, residual / (s.image_noise + 0.02), *planes], 1)
        network = with_parameters(network, parameters) if parameters else network
        values, strengths, memory = _learned(
            network, context, values, memory, None if z is None else z.coupling
        )
        far, local = far * strengths[:, :1], local * strengths[:, -1:]
    return Features(values, (far, local), tuple(distances), memory)


def _stacked(channels: Channels) -> Tensor:
    """Each times its weight. Without autograd, straight into the result."""
    if torch.is_grad_enabled():
        return torch.stack([values * weight for values, weight in channels], 1)
    like = channels[0][0]
    result = like.new_empty(len(like), len(channels), *like.shape[1:])
    for (values, weight), out in zip(channels, result.unbind(1), strict=True):
        out.copy_(values).mul_(weight)
    return result


def _slopes(images: Tensor) -> Tensor:
    padded = mirrored(images, 1)
    down, across = padded[..., 1:-1], padded[..., 1:-1, :]
    return torch.stack(
        [down[..., 2:, :] - down[..., :-2, :], across[..., 2:] - across[..., :-2]], 1
    )


def _learned(
    network: nn.Module, context: Tensor, features: Tensor, memory: Tensor | None, coupling: Any
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Run the caller's network in its own dtype, and check what it returns."""
    like = next(network.parameters(), context)
    if like.device != context.device:
        raise ValueError(
            f"the sinogram is on {context.device}, but the model on {like.device}; call "
            f"model.to('{context.device}')"
        )
    arguments, (batch, _, *size) = (context.to(like.dtype), features.to(like.dtype)), context.shape
    if channels := getattr(network, "memory_channels", 0):
        memory = arguments[0].new_zeros(batch, channels, *size) if memory is None else memory
        coupling = None if coupling is None else coupling.to(like.dtype).unsqueeze(1)
        made, strengths, memory = network(*arguments, memory, coupling)
    else:
        made, strengths = network(*arguments)
    for name, value, most in (("features", made, math.inf), ("strengths", strengths, 2)):
        if [len(value), *value.shape[2:]] != [batch, *size] or value.shape[1] > most:
            raise ValueError(
                f"graph_net returned {name} of shape {tuple(value.shape)}; it must return features "
                f"({batch}, C, {', '.join(map(str, size))}) and strengths with 1 or 2 for C"
            )
    if not bool(made.isfinite().all() & strengths.isfinite().all() & (strengths >= 0).all()):
        raise ValueError(
            "graph_net returned NaN, infinite values or negative strengths; end its strengths "
            "with softplus or exp, or lower the learning rate"
        )
    return made.to(context.dtype), strengths.to(context.dtype).flatten(2), memory
