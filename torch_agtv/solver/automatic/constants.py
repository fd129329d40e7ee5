"""The numbers behind the automatic choices. Every model stores its own, as buffers."""

import functools
import json
from importlib import resources
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_agtv.graph.options import GraphScales, SliceScales
from torch_agtv.solver.iterations.state import StepScales

SETTINGS = (
    *("gamma", "lam", "emphasis"),  # the last is the power of the fitted ray weights
    *GraphScales._fields[: GraphScales._fields.index("image_noise")],
    *StepScales._fields[1:],
)
VOLUME_SETTINGS = (*SETTINGS, *SliceScales._fields[: SliceScales._fields.index("spacing")])


class Constants(NamedTuple):
    """`scripts/train.py` learns all but the last by backprop, and writes `rule.json`."""

    rule: Tensor
    """Exponents: a row for each of `SETTINGS`, and a column for each descriptor of `Rule`."""
    volume_rule: Tensor
    """Further exponents, which count as far as a volume's slices are alike."""
    regional_rule: Tensor
    """The coefficients of `graph.regions`."""
    limits: Tensor
    """The levels' robustness, the stretches and graphs that progress may earn, and whether the
    image of a scan with a missing wedge is left to settle."""

    @classmethod
    def of(cls, model: Any, like: Tensor) -> "Constants":
        *learned, limits = (getattr(model, name) for name in cls._fields)
        return cls._make([*(each.to(like) for each in learned), limits.cpu()])


@functools.cache
def _shipped() -> list[Any]:
    tables = json.loads(resources.files(__package__).joinpath("rule.json").read_text("utf-8"))
    return [list(tables[name].values()) for name in Constants._fields]


def default_constants() -> Constants:
    return Constants._make(map(torch.tensor, _shipped()))
