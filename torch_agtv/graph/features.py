"""What the default graph compares pixels by: patches of a guide image, or a network's output."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_agtv.graph.options import GraphOptions, GraphScales
from torch_agtv.graph.patches import coordinates, mirrored, shifted


class Features(NamedTuple):
    values: Tensor  # (B, C, *size), in kernel widths
    strengths: Tensor  # of each pixel's edges, (B, 1 or 2, N or 1)


def adaptive_features(
    options: GraphOptions,
    network: nn.Module | None,
    parameters: dict[str, Tensor],
    image: Tensor,
    residual: Tensor,
    s: GraphScales,
) -> Features:
    """`parameters`, if there are any, stand in for the network's own.

    The iterate alone would join pixels that already agree and lock its errors in, so the guide
    gets back part of `residual`, the FBP of what the iterate leaves unexplained. In a volume
    a patch is a weighted mean of three slices' patches, which does as well as their 27 values.
    """
    size, z, factor = options.patch_size, s.slices, s.kernel_factor
    mixed = residual if z is None else _mixed(residual, z.residual_mix)
    returned = s.residual * mixed + s.blurred_residual * _blur(mixed)
    guide = image + options.residual * returned
    broad = _blur(_blur(guide if z is None else _mixed(guide, z.broad_mix)))
    guide = guide if z is None else _mixed(guide, z.patch_mix)
    away = coordinates((size, size), image).square().sum(0).flatten() * (3 / size) ** 2
    tapers = (torch.exp(-s.taper * each) * (3 / size) / s.width for each in away)
    channels = list(zip(shifted(guide, size), tapers, strict=True))
    channels += [
        (broad, 1 / s.broad_width),
        *((each, 1 / s.slope_width) for each in _slopes(broad)),
    ]
    values = _stacked(
        [(v, weight / factor) for v, weight in (*channels, (image, 1 / s.image_width))]
    )
    if network is None:
        return Features(values, image.new_ones(len(image), 1, 1))
    planes = (each.expand_as(image) for each in s.conditions)
    context = torch.stack([image, residual / (s.image_noise + 0.02), *planes], 1)
    return _learned(_twin(network, parameters) if parameters else network, context, values)


def _stacked(channels: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Each times its weight. Without autograd, straight into the result."""
    if torch.is_grad_enabled():
        return torch.stack([values * weight for values, weight in channels], 1)
    like = channels[0][0]
    result = like.new_empty(len(like), len(channels), *like.shape[1:])
    for (values, weight), out in zip(channels, result.unbind(1), strict=True):
        out.copy_(values).mul_(weight)
    return result


def _mixed(volumes: Tensor, weight: Tensor) -> Tensor:
    """Each slice averaged with the two next to it, which together have this weight."""
    before, _, after = shifted(volumes, 3, [-3])
    return torch.lerp(volumes, before.lerp(after, 0.5), weight / (1 + weight))


def _blur(images: Tensor) -> Tensor:
    """The mean of each 3 x 3 patch."""
    padded = mirrored(images, 1)
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _slopes(images: Tensor) -> tuple[Tensor, Tensor]:
    padded = mirrored(images, 1)
    down, across = padded[..., 1:-1], padded[..., 1:-1, :]
    return down[..., 2:, :] - down[..., :-2, :], across[..., 2:] - across[..., :-2]


def _twin(module: nn.Module, parameters: dict[str, Tensor], prefix: str = "") -> nn.Module:
    """A copy on other tensors. `functional_call` would swap them under another thread's feet."""
    twin = copy.copy(module)
    own = {name: parameters[prefix + name] for name, _ in module.named_parameters(recurse=False)}
    parts = {name: _twin(m, parameters, f"{prefix}{name}.") for name, m in module.named_children()}
    vars(twin).update(_parameters=module._parameters | own, _modules=parts)
    return twin


def _learned(network: nn.Module, context: Tensor, features: Tensor) -> Features:
    """Run the caller's network in its own dtype, and check what it returns."""
    like = next(network.parameters(), context)
    if like.device != context.device:
        raise ValueError(
            f"the sinogram is on {context.device}, but the model on {like.device}; call "
            f"model.to('{context.device}')"
        )
    made, strengths = network(context.to(like.dtype), features.to(like.dtype))
    batch, _, *size = context.shape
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
    return Features(made.to(context.dtype), strengths.to(context.dtype).flatten(2))
