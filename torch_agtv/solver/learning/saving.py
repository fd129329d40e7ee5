"""The versioned record of a model's settings that travels in its state dict.

It is JSON with a float for each byte, so a state dict holds tensors only: it loads with
`weights_only=True`, and survives code that clones, moves, casts or averages every entry.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_agtv import migration

PARAMETER = "parameter"
"""Stands for a weight that has an entry of its own, so that training does not change the record."""
_MOST_EXPANDED = 2**24  # bytes of a tensor that repeats its values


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


def shapes_of(network: nn.Module) -> dict[str, torch.Size]:
    return {name: value.shape for name, value in network.named_parameters()}


def saved_shapes(state: Mapping[str, Tensor], prefix: str) -> dict[str, torch.Size]:
    return {k.removeprefix(prefix): v.shape for k, v in state.items() if k.startswith(prefix)}


def checked(state: Any) -> dict[str, Any]:
    """The settings of a state dict, once it is known to claim no more than it holds."""
    entries = state if isinstance(state, Mapping) else {}
    for name, value in entries.items():
        if not isinstance(value, Tensor) or value.is_meta:
            continue
        if value.layout != torch.strided or value.nbytes > max(
            value.untyped_storage().nbytes(), _MOST_EXPANDED
        ):
            raise ValueError(
                f"the saved {name} claims the shape {tuple(value.shape)}, but does not hold its "
                "values; save model.state_dict() again"
            )
    settings = decode(entries.get("_extra_state"))
    try:
        learned, outer = settings["learnable"], settings["iterations"]["outer"]
        factors = (outer,) if learned and learned["per_outer"] else None
    except (KeyError, TypeError):
        raise ValueError("the saved settings are damaged; save model.state_dict() again") from None
    if factors and getattr(entries.get("weights.log_lam"), "shape", None) != factors:
        raise ValueError(
            f"the saved model learned weights for {outer} outer iterations, but does not hold "
            "them; save model.state_dict() whole"
        )
    return settings
