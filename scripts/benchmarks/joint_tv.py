"""Total variation of several channels, the baseline for solving them together."""

import torch


def joint_tv(radon, data, weight, ratio, *, across=0.0, gain=None, iterations=300):
    """Chambolle and Pock's iteration, with one norm over all channels.

    Args:
        ratio: Of the primal steps to the dual ones; a few times a pixel's value over `weight`.
        across: In place of that norm, differences between channels count by this factor.
        gain: Makes counts of the data, which then get Poisson's likelihood.
    """
    x = torch.zeros_like(radon.adjoint(data))
    views, factors = data.shape[1], torch.tensor([across, *[1.0] * (x.ndim - 1)])
    ray_step = 1 / (ratio * radon(torch.ones_like(x)).clamp(min=1))
    step, edge_step = ratio / (2 * views), views / (4 * ratio * float(factors.square().sum()))
    axes = [(axis, float(factor)) for axis, factor in enumerate(factors) if factor]
    ahead, rays, edges = x, torch.zeros_like(data), torch.zeros(len(axes), *x.shape)
    for _ in range(iterations):
        rays = rays + ray_step * radon(ahead)
        if gain is None:
            rays = (rays - ray_step * data) / (1 + ray_step)
        else:
            rays = (rays + gain - ((rays - gain).square() + 4 * ray_step * gain * data).sqrt()) / 2
        for (axis, factor), dual in zip(axes, edges, strict=True):
            inner = dual.narrow(axis, 0, x.shape[axis] - 1)
            inner.add_(ahead.diff(dim=axis), alpha=factor * edge_step)
        edges /= (edges.square().sum(0 if across else (0, 1)).sqrt() / weight).clamp(min=1)
        pull = sum(f * (dual.roll(1, a) - dual) for (a, f), dual in zip(axes, edges, strict=True))
        before, x = x, (x - step * (radon.adjoint(rays) + pull)).relu()
        ahead = 2 * x - before
    return x
