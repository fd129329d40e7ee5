"""What the default graph compares pixels by: patches of a guide image, or a network's output."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_agtv.graph.patches import coordinates, patches
from torch_agtv.solver.options import GraphOptions
from torch_agtv.solver.problem import Problem
from torch_agtv.solver.rule import Settings


class Sources(NamedTuple):
    """What a graph depends on, beside the problem, the image and the settings."""

    guide: Tensor | None  # (B, H, W), normalised; in place of the image
    parameters: dict[str, Tensor] | None = None  # in place of the network's own
    features: tuple[Tensor, Tensor] | None = None  # in place of `adaptive_features`


def with_residual(problem: Problem, image: Tensor, guide: Tensor | None) -> tuple[Tensor, Tensor]:
    """The image that the graph starts from, and the FBP of what it leaves unexplained.

    The iterate alone would join pixels that already agree and lock its errors in, so the guide
    gets part of the residual back.
    """
    if guide is not None:
        return guide, torch.zeros_like(image)
    return image, problem.system.fbp(problem.residual(image) * problem.weights.clamp(max=1))


def adaptive_features(
    options: GraphOptions,
    network: nn.Module | None,
    problem: Problem,
    image: Tensor,
    s: Settings,
    outer: int,
    sources: Sources,
) -> tuple[Tensor, Tensor]:
    """Features in kernel widths, (B, C, H, W), and each pixel's strength, (B, 1 or 2, N)."""
    image, residual = with_residual(problem, image, sources.guide)
    blurred = _blur(residual)
    guide = image + options.residual * (s.residual * residual + s.blurred_residual * blurred)
    size = options.patch_size
    away = coordinates(image.new_empty(size, size)).square().sum(0).view(-1, 1, 1)
    taper = torch.exp(-s.taper.unsqueeze(1) * away * (3 / size) ** 2) * (3 / size)
    compared = patches(guide, size) * (taper / (s.width * s.kernel_factor).unsqueeze(1))
    broad = _blur(_blur(guide))
    others = [(broad, s.broad_width), *((each, s.slope_width) for each in _slopes(broad))]
    scaled = [v / (width * s.kernel_factor) for v, width in (*others, (image, s.image_width))]
    features = torch.cat([compared, torch.stack(scaled, 1)], 1)
    if network is None:
        return features, torch.ones_like(s.far)
    noise, system = s.image_noise, problem.system
    wedge = [3 * system.missing * f(2 * system.mean_view) for f in (math.cos, math.sin)]
    rays = math.log(system.rays_per_pixel / 60) / 2
    flat = [torch.full_like(image, value) for value in (rays, *wedge, 0.6**outer)]
    level = ((noise / 0.1).log() / 2).expand_as(image)
    context = torch.stack([image, residual / (noise + 0.02), level, *flat], 1)
    return _learned(network, sources.parameters, context, features)


def _blur(images: Tensor) -> Tensor:
    """The mean of each 3 x 3 patch."""
    padded = pad(images, (1, 1, 1, 1), mode="replicate")
    rows = padded[:, :-2] + padded[:, 1:-1] + padded[:, 2:]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _slopes(images: Tensor) -> tuple[Tensor, Tensor]:
    padded = pad(images, (1, 1, 1, 1), mode="replicate")
    return padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1], padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]


def _learned(
    network: nn.Module, parameters: dict[str, Tensor] | None, context: Tensor, features: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the caller's network in its own dtype, and check what it returns."""
    like = next(iter(parameters.values()) if parameters else network.parameters(), context)
    if like.device != context.device:
        raise ValueError(
            f"the sinogram is on {context.device}, but the model on {like.device}; call "
            f"model.to('{context.device}')"
        )
    inputs = context.to(like.dtype), features.to(like.dtype)
    made, strengths = (
        torch.func.functional_call(network, parameters, inputs) if parameters else network(*inputs)
    )
    batch, _, *size = context.shape
    for name, value, most in (("features", made, math.inf), ("strengths", strengths, 2)):
        if [len(value), *value.shape[2:]] != [batch, *size] or value.shape[1] > most:
            raise ValueError(
                f"graph_net returned {name} of shape {tuple(value.shape)}; it must return features "
                f"({batch}, C, {size[0]}, {size[1]}) and strengths with 1 or 2 channels for C"
            )
    if not bool(made.isfinite().all() & strengths.isfinite().all() & (strengths >= 0).all()):
        raise ValueError(
            "graph_net returned NaN, infinite values or negative strengths; end its strengths "
            "with softplus or exp, or lower the learning rate"
        )
    return made.to(context.dtype), strengths.to(context.dtype).flatten(2)
