"""The learned constants of parameter selection. Every model stores its own, with their names."""

import functools
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor

Names = Sequence[Sequence[str]]
"""Of a table's rows, and of its columns."""


class Limits(NamedTuple):
    """What is set, and not learned. The defaults switch each off."""

    robustness: float = 0.0  # how far the levels look past a small dense part
    stretches: int = 0  # of iterations, that progress may earn on a graph
    graphs: int = 0  # up to which progress may earn more
    settling: bool = False  # whether the image of a scan with a missing wedge is averaged
    head_start: bool = False  # whether a run of few graphs begins with a later one's settings
    motion: bool = False  # whether channels that move are solved again, along their motion
    parting: bool = False  # whether channels that are found unrelated are solved alone
    sparse_counts: bool = False  # whether channels of few counts go without noise weights
    lean: bool = False  # whether a large volume has a packed graph, and longer steps


class Constants(NamedTuple):
    """`scripts/training/train.py` learns the tables by backprop, and writes the JSON files."""

    rule: Tensor
    """Exponents: a row for each setting, and a column for each descriptor of `Rule`."""
    volume_rule: Tensor
    """Further exponents, which count as far as a volume's slices are alike."""
    regional_rule: Tensor
    """The coefficients of `graph.regions`."""
    limits: Limits
    channel_rule: Tensor | None = None
    """Further exponents for the components of channels; only a model of channels has them."""

    @classmethod
    def of(cls, model: Any, like: Tensor) -> "Constants":
        joint = model.channel_rule.to(like) if model.channels else None
        return cls._make([*(getattr(model, name).to(like) for name in NAMES), model.limits, joint])


@functools.cache
def _shipped(name: str) -> Any:
    return json.loads(resources.files(__package__).joinpath(f"{name}.json").read_text("utf-8"))


def _names(file: str, tables: Sequence[str]) -> dict[str, Names]:
    found = _shipped(file)
    return {table: [list(found[table]["rows"]), found[table]["columns"]] for table in tables}


def _table(file: str, table: str) -> Tensor:
    return torch.tensor(list(_shipped(file)[table]["rows"].values()))


NAMES = _names("rule", Constants._fields[:3])
"""The order in which a model holds each table."""
CHANNEL_NAMES = _names("channels", ["channel_rule"])


def default_constants(name: str = "rule") -> Constants:
    """The reconstructor's, or those of the "denoiser"."""
    tables, limits = (_table(name, table) for table in NAMES), Limits(**_shipped(name)["limits"])
    return Constants._make([*tables, limits, _table("channels", "channel_rule")])


def arranged(table: Tensor, saved: Names, wanted: Names) -> Tensor:
    """A table with the `saved` names, in the `wanted` order. What it lacks is zero, so is idle."""
    for axis, (old, new) in enumerate(zip(saved, wanted, strict=True)):
        if set(old) - set(new) or table.ndim != 2 or len(old) != table.shape[axis]:
            raise ValueError(
                f"the saved constants of shape {tuple(table.shape)} do not match their names, or "
                "have some that this release lacks; save the model again, or upgrade torch-agtv"
            )
        if list(old) != list(new):
            lines = dict(zip(old, table.unbind(axis), strict=True))
            idle = torch.zeros_like(table.select(axis, 0))
            table = torch.stack([lines.get(name, idle) for name in new], axis)
    return table
