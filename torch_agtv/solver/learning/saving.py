"""The versioned record of a model's settings that travels in its state dict.

It is JSON with a float for each byte, so a state dict holds tensors only: it loads with
`weights_only=True`, and survives code that clones, moves, casts or averages every entry.
"""

import json
from typing import Any

import torch
from torch import Tensor, nn

from torch_agtv import migration

PARAMETER = "parameter"
"""Stands for a weight that has an entry of its own, so that training does not change the record."""


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return PARAMETER if isinstance(value, nn.Parameter) else {"tensor": value.tolist()}
    return vars(value)


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps({"format": migration.FORMAT} | settings, default=_plain)
    return torch.tensor(list(text.encode()), dtype=torch.float32, device="cpu")


def decode(record: Any) -> dict[str, Any]:
    def revive(value: dict[str, Any]) -> Any:
        if "tensor" not in value:
            return value
        exact = torch.tensor(value["tensor"], dtype=torch.float64, device="cpu")
        return exact.float() if torch.equal(exact.float().double(), exact) else exact  # for MPS

    try:
        settings = json.loads(bytes(map(round, record.tolist())), object_hook=revive)
        version = settings.pop("format")
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        raise ValueError(
            "this is not the state dict of an AGTVReconstructor, or it mixes models with different "
            "options; save model.state_dict()"
        ) from None
    migration.check_format(version)
    return settings
