"""The versioned record of a model's settings that travels in its state dict.

It is JSON in a byte tensor, so a state dict holds tensors only: it loads with `weights_only=True`,
and survives code that clones or moves every entry.
"""

import json
from typing import Any

import torch
from torch import Tensor

FORMAT = 1


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return {"tensor": value.tolist()}
    return vars(value)


def encode(settings: dict[str, Any]) -> Tensor:
    text = json.dumps({"format": FORMAT} | settings, default=_plain)
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def decode(record: Any) -> dict[str, Any]:
    def revive(value: dict[str, Any]) -> Any:
        return torch.tensor(value["tensor"], dtype=torch.float64) if "tensor" in value else value

    try:
        settings = json.loads(bytes(map(int, record.tolist())), object_hook=revive)
        version = settings.pop("format")
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(
            "this is not the state dict of an AGTVReconstructor; save model.state_dict()"
        ) from None
    if version > FORMAT:
        raise ValueError(
            f"the state dict has format {version}, and this release reads up to {FORMAT}; "
            "upgrade torch-agtv"
        )
    return settings
