"""The network that corrects the solver's image."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_agtv import checks
from torch_agtv.solver.correction import CONDITIONS, PLANES, Solved
from torch_agtv.solver.learning.saving import saved_shapes, shapes_of

_TOLD = 48  # features that the conditions are turned into
_GAINED = [PLANES.index(name) for name in ("lacking", "detail")]
_FIRST_GAINS = {"enter": 2.0, "first": 1.4, "second": 0.5, "across": 0.3, "leave": 0.0}
"""On He's initialisation, so that each block adds a little, and the whole changes nothing."""


class Corrector(nn.Module):
    """A U-Net that restores what the penalties took from the image; a reconstructor's last stage.

    The reconstructor calls it on images or volumes of any size, whose shape and unit it keeps.

    It sees the image, the FBP of its residual, and what parameter selection knows of the scan. It
    works slice by slice, and mixes a volume's slices as far as they are alike. A new one changes
    nothing until it is trained: see `docs/how-to/pretrained.md`.

    Args:
        widths: The channels at full resolution, at a half, and so on.
        blocks: The residual blocks at each of those on the way down. There is one on the way up.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, Corrector, ParallelBeam, Radon, fit, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> model = AGTVReconstructor(radon, corrector=Corrector(widths=(8, 16), blocks=1))
        >>> truth = simulate.torso(32)
        >>> history = fit(model, radon(truth), truth, steps=2, progress=False)
        >>> len(history.loss)
        2
    """

    def __init__(self, widths: Sequence[int] = (32, 48, 64), blocks: int = 2) -> None:
        super().__init__()
        self.widths = tuple(checks.whole("each of widths", each) for each in widths)
        self.blocks = checks.whole("blocks", blocks)
        if not self.widths:
            raise ValueError("widths is empty; give the channels of one level at least")
        pairs = list(itertools.pairwise(self.widths))
        self.tell = nn.Sequential(nn.Linear(len(CONDITIONS), _TOLD), nn.SiLU())
        self.enter = nn.Conv2d(len(PLANES), widths[0], 3, padding=1)
        self.falling: Any = nn.ModuleList(
            nn.ModuleList(_block(each) for _ in range(blocks)) for each in widths
        )
        self.down = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairs)
        self.up = nn.ModuleList(nn.Conv2d(b, 4 * a, 1) for a, b in pairs)
        self.rising = nn.ModuleList(_block(each) for each, _ in pairs)
        self.leave = nn.Conv2d(widths[0], 1 + len(_GAINED), 3, padding=1)
        for name, layer in self.named_modules():
            # On the meta device, this would load torch's compiler.
            if isinstance(layer, nn.Conv2d) and not layer.weight.is_meta:
                gain = _FIRST_GAINS.get(name.rpartition(".")[2], 0.7)
                nn.init.normal_(layer.weight, std=gain / layer.weight[0].numel() ** 0.5)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    @property
    def sizes(self) -> dict[str, Any]:
        return {"widths": list(self.widths), "blocks": self.blocks}

    @classmethod
    def like(cls, sizes: Any, state: Mapping[str, Tensor], prefix: str) -> Self:
        """One of the `sizes` that were saved, if the saved weights bear them out."""
        shapes = saved_shapes(state, prefix)
        with contextlib.suppress(KeyError, TypeError, ValueError, RuntimeError):
            with torch.device("meta"):  # so that false sizes allocate nothing
                is_small = len(sizes["widths"]) * sizes["blocks"] < len(shapes)
                fits = is_small and shapes == shapes_of(cls(**sizes))
            if fits:
                with torch.random.fork_rng(devices=[]):
                    return cls(**sizes)
        raise ValueError(
            "the saved corrector lacks weights, or their shapes do not fit together; save "
            "model.state_dict() whole"
        )

    def forward(self, solved: Solved) -> Tensor:
        return self.change(solved.planes, solved.conditions, solved.coupling)

    def change(self, planes: Tensor, conditions: Tensor, coupling: Tensor | None) -> Tensor:
        """From those of a `Solved`, or from crops of them; in units of its `error`."""
        like, (height, width) = self.enter.weight, planes.shape[-3:-1]
        scan = self.tell(conditions.to(like)), None if coupling is None else coupling.to(like)
        cell = 2 ** len(self.down)
        padded = functional.pad(planes.flatten(0, -4), (0, 0, 0, -width % cell, 0, -height % cell))
        hidden, skipped = self.enter(padded.to(like).movedim(-1, 1)), []
        for blocks, down in itertools.zip_longest(self.falling, self.down):
            for block in blocks:
                hidden = hidden + _residual(block, hidden, *scan)
            if down is not None:
                skipped.append(hidden)
                hidden = down(hidden)
        for up, block in zip(self.up[::-1], self.rising[::-1], strict=True):
            hidden = skipped.pop() + _doubled(up(hidden))
            hidden = hidden + _residual(block, hidden, *scan)
        maps = self.leave(hidden).movedim(1, -1)[:, :height, :width].to(planes)
        own, *gains = maps.unflatten(0, planes.shape[:-3]).unbind(-1)
        return sum((g * planes[..., at] for g, at in zip(gains, _GAINED, strict=True)), own) / 2


def _block(width: int) -> nn.ModuleDict:
    """Of torch's own classes, so that a pickle names public ones only."""
    layers = {
        "first": nn.Conv2d(width, width, 3, padding=1, bias=False),
        "across": nn.Conv2d(width, width, (3, 1), padding=(1, 0), bias=False),
        "told": nn.Linear(_TOLD, 2 * width),
        "second": nn.Conv2d(width, width, 3, padding=1),
    }
    return nn.ModuleDict(layers)


def _residual(block: Any, hidden: Tensor, told: Tensor, coupling: Tensor | None) -> Tensor:
    """`hidden` is (samples x slices, C, H, W), with the channels last in memory."""
    _, channels, height, width = hidden.shape
    inner = block.first(hidden).movedim(1, -1).reshape(len(told), -1, height * width, channels)
    if coupling is not None:
        inner = inner.addcmul(coupling, block.across(inner.movedim(-1, 1)).movedim(1, -1))
    gain, bias = block.told(told)[:, None, None].chunk(2, -1)
    inner = bias.addcmul(inner, 1 + gain / 2)
    inner = functional.silu(inner)
    return block.second(inner.reshape(-1, height, width, channels).movedim(-1, 1))


def _doubled(hidden: Tensor) -> Tensor:
    """As `pixel_shuffle`, but it moves whole runs of channels, and so is quicker."""
    count, _, height, width = hidden.shape
    cells = hidden.movedim(1, -1).reshape(count, height, width, 2, -1).transpose(2, 3)
    return cells.reshape(count, 2 * height, 2 * width, -1).movedim(-1, 1)
