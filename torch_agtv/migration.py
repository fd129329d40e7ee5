"""Opens what earlier releases saved. All that knows of their layout is in this file.

Format 1 pickled private classes from modules that have since moved. Those modules are stood in for,
and each public class passes its state through a function here.
"""

import importlib
import sys
import types
from importlib import resources
from typing import Any

import torch
from torch.nn import functional

FORMAT = 3
"""The version of state dicts and pickled models. Format 2 lacks only the "auto" search."""
CONSTANTS = 2
"""The format that brought the constants and the network of the shipped models."""
State = dict[str, Any]


class _Attributes:
    """Takes those of a private class that is gone."""


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        kind, home = _MOVED[self.__name__.removeprefix("torch_agtv.")]
        if name != kind:
            raise AttributeError(name)
        return getattr(importlib.import_module(f"torch_agtv.{home}"), name) if home else _Attributes


_MOVED = {
    "operators.incidence": ("Incidence", None),
    "solver.job": ("Method", None),
    "solver.levels": ("Levels", "solver.automatic.levels"),
    "solver.network": ("GraphNet", "solver.learning.network"),
    "solver.tuning": ("Tuning", "solver.automatic.tuning"),
    "solver.weights": ("Weights", "solver.learning.weights"),
}
sys.modules.update({f"torch_agtv.{name}": _Moved(f"torch_agtv.{name}") for name in _MOVED})


def check_format(version: int) -> None:
    if version > FORMAT:
        raise ValueError(
            f"the saved model has format {version}, and this release reads up to {FORMAT}; "
            "upgrade torch-agtv"
        )


def linear_module(state: State) -> State:
    """`Radon`, `WaveletTransform`, `FBP` and `ART` held maps in place of their arguments."""
    for name in ("_projection", "_map", "_sweeps"):
        if "_arguments" not in state and name in state:
            old = state.pop(name)
            fields = {
                "Projection": "geometry backend",
                "WaveletMap": "name levels backend",
                "FilteredBackprojection": "geometry backend window cutoff",
                "_Sweeps": "geometry sweeps relaxation seed",
            }[type(old).__name__]
            state["_arguments"] = tuple((state | vars(old))[each] for each in fields.split())
            state.pop("_inverses", None)
    return state


def graph_gradient(state: State) -> State:
    if old := state.pop("_incidence", None):
        state["image_size"], state["_buffers"]["edges"] = old.image_size, old.edges
        state["_non_persistent_buffers_set"].add("edges")
    return state


def constants(state: State, prefix: str, now: Any) -> None:
    """Format 1 had fewer. These values of the others keep its choices and its budget."""
    rule = state.get(prefix + "rule")
    if rule is None or prefix + "limits" in state:
        return
    state[prefix + "rule"] = functional.pad(rule, (0, now.rule.shape[1] - rule.shape[1]))
    state[prefix + "volume_rule"] = now.volume_rule.to(rule)  # it knew no volumes
    for name in ("regional_rule", "limits"):
        state[prefix + name] = rule.new_zeros(getattr(now, name).shape)


def choices(saved: State) -> State:
    """A resume record of format 1 is that of a run that took all frames, and each slice alone."""
    return {"widened": False, "constants": 1} | saved


def shipped_model(name: str, version: int) -> State:
    """The default or the pretrained model of an earlier format, for the runs that it began."""
    with resources.files(__package__).joinpath(f"released/{name}-{version}.pt").open("rb") as file:
        return dict(torch.load(file, weights_only=True))


def reconstructor(state: State, now: Any) -> State:
    check_format(state.pop("_format", 1))
    if method := state.pop("_method", None):
        state |= vars(method) | {"fixed_graph": state.pop("_fixed", None)}
        state["learnable"], state["_wavelet_name"] = state.pop("_learn"), state.pop("_wavelet_spec")
        constants(state["_buffers"], "", now)
    return state
