# mypy: disable-error-code="no-untyped-def"
"""The iteration's elementwise pieces, in one pass each. See `plain.steps`."""

import triton.language as tl
from torch import Tensor

from torch_agtv.kernels.triton.launch import kernel, launch, packed, place

_BLOCK = 512


@kernel
def primal_kernel(
    images, items: tl.int64, aheads, relaxed, primals, steps, adjoints, decays, supports, uppers,
    BLOCK: tl.constexpr, NONNEGATIVE: tl.constexpr, RELAX: tl.constexpr,
):  # fmt: skip
    sample, item, real = place(items, BLOCK)
    at = sample * items + item
    primal = tl.load(primals + at, real)
    image = primal - tl.load(steps + at, real) * tl.load(adjoints + at, real)
    if decays is not None:
        image *= tl.load(decays + at, real)
    if NONNEGATIVE:
        image = tl.where(image < 0, 0, image)  # which keeps NaN, for the final check to find
    if uppers is not None:
        upper = tl.load(uppers + at, real)
        image = tl.where(image > upper, upper, image)
    if supports is not None:
        image *= tl.load(supports + at, real).to(image.dtype)
    tl.store(images + at, image, real)
    tl.store(aheads + at, 2 * image - primal, real)
    tl.store(relaxed + at, primal + RELAX * (image - primal), real)


@kernel
def slack_kernel(
    excess, items: tl.int64, relaxed, slacks, steps, rays, decays, projected, data,
    BLOCK: tl.constexpr, PER_RAY: tl.constexpr, RELAX: tl.constexpr,
):  # fmt: skip
    sample, item, real = place(items, BLOCK)
    at = sample * items + item
    slack = tl.load(slacks + at, real)
    decay = tl.load(decays + at, real) if PER_RAY else tl.load(decays + sample)
    new = (slack + tl.load(steps + sample) * tl.load(rays + at, real)) * decay
    residual = tl.load(projected + at, real) - tl.load(data + at, real)
    tl.store(excess + at, residual - (2 * new - slack), real)
    tl.store(relaxed + at, slack + RELAX * (new - slack), real)


@kernel
def sum_kernel(out, items: tl.int64, first, second, third, fourth, BLOCK: tl.constexpr):
    sample, item, real = place(items, BLOCK)
    at = sample * items + item
    total = tl.load(first + at, real) + tl.load(third + at, real)
    if second is not None:
        total += tl.load(second + at, real)
    if fourth is not None:
        total += tl.load(fourth + at, real)
    tl.store(out + at, total, real)


def _like(values: Tensor, count: int) -> tuple[int, list[Tensor]]:
    """The items in a sample, and room for `count` results."""
    return values.shape[1:].numel(), [values.new_empty(values.shape) for _ in range(count)]


def primal_step(
    primal: Tensor,
    step: Tensor,
    adjoint: Tensor,
    decay: Tensor | None,
    support: Tensor | None,
    upper: Tensor | None,
    nonnegative: bool,
    relax: float,
) -> tuple[Tensor, ...]:
    items, (image, *more) = _like(primal, 3)
    operands = *more, *packed(primal, step, adjoint, decay, support, upper)
    launch(
        primal_kernel, image, items, *operands, BLOCK=_BLOCK, NONNEGATIVE=nonnegative, RELAX=relax
    )
    return image, *more


def slack_step(
    slack: Tensor,
    step: Tensor,
    rays: Tensor,
    decay: Tensor,
    projected: Tensor,
    data: Tensor,
    relax: float,
) -> tuple[Tensor, Tensor]:
    (items, (excess, relaxed)), per_ray = _like(slack, 2), decay.numel() > len(decay)
    decay = decay.expand_as(slack) if per_ray else decay
    operands = relaxed, *packed(slack, step, rays, decay, projected, data)
    launch(slack_kernel, excess, items, *operands, BLOCK=_BLOCK, PER_RAY=per_ray, RELAX=relax)
    return excess, relaxed


def summed(first: Tensor, *others: Tensor | None) -> Tensor:
    items, (out,) = _like(first, 1)
    launch(sum_kernel, out, items, *packed(first, *others), BLOCK=_BLOCK)
    return out
