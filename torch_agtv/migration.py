"""Opens what earlier releases saved. All that knows of their layout is in this file.

Format 1 pickled private classes from modules that have since moved. Those modules are stood in for,
and each public class passes its state through a function here.
"""

import importlib
import json
import sys
import types
from importlib import resources
from typing import Any

import torch
from torch import Tensor

from torch_agtv.torch_internals import BUFFERS, UNSAVED_BUFFERS

FORMAT = 10
"""The version of state dicts and pickled models."""
CONSTANTS = 10
"""The last format that changed a shipped model's image."""
LINEAR_MAPS = {"_Smear": "_VoxelBackprojection"}
"""The names that programs which were exported earlier have for some."""
State = dict[str, Any]
_RENAMED = {"lean": "axis_tilt", "faint": "low_dose", "widened": "half_acquisition"}
_LATER_SETTINGS = dict.fromkeys(
    ("data_term", "upper", "vectors", "pitch", "lamino_angle", "volume_shape")
) | {"calibrate": False, "columns": [None, None], "dtype": "float32"}
_LATER_SETTINGS |= {"channels": False}
_LATER_SETTINGS |= dict.fromkeys(("pretilt", "dose_kind", "paganin", "energy", "propagation"))
_DATA_TERMS = 5  # the format that brought them, and the choice of gradient
_CHANNELS, _CORRECTOR, _LEAN = 7, 9, 10  # likewise
_FIRST_SMOOTHING = 60.0, 1.0, 1.5, 0.65, 0.0  # a `Smoothing`
_FIRST_COLUMNS = 11  # of the rule, in format 1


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
    "solver.tuning": ("Tuning", "fitting.tuning"),
    "solver.automatic.tuning": ("Tuning", "fitting.tuning"),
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
        state["image_size"], state[BUFFERS]["edges"] = old.image_size, old.edges
        state[UNSAVED_BUFFERS].add("edges")
    return state


def constants(state: State, prefix: str, names: State, volume_rule: Tensor) -> State | None:
    """The names and limits of tables that formats 1 to 3 saved by position; None if it has none.

    Format 1 had the first columns of one table, and knew no volumes: it gets this `volume_rule`,
    which has the present `names`. Its other constants are idle, which keeps its choices.
    """
    known = json.loads(resources.files(__package__).joinpath("released/names-3.json").read_bytes())
    if (limits := state.pop(prefix + "limits", None)) is not None:
        robustness, stretches, graphs, settling = limits.tolist()
        own = {"robustness": robustness, "stretches": round(stretches), "graphs": round(graphs)}
        flags = {"settling": bool(round(settling)), "head_start": bool(graphs)}
        return {"names": known, "limits": own | flags}
    if (rule := state.get(prefix + "rule")) is None or rule.shape[-1] != _FIRST_COLUMNS:
        return None
    state[prefix + "volume_rule"] = volume_rule.to(rule)
    state[prefix + "regional_rule"] = rule.new_zeros(*map(len, names["regional_rule"]))
    rows, columns = known["rule"]
    return {"names": names | {"rule": [rows, columns[:_FIRST_COLUMNS]]}, "limits": {}}


def resume_record(record: State) -> State:
    """Format 1's is that of a run that took all frames, and each slice alone. 2 had other names.

    Up to 3 there was no data term to choose, and no upper bound. Up to 4 all scans were circles,
    and a scanner's row offset and tilt were not applied. Up to 5 none was calibrated. Up to 6
    the centre and the orbit's row counted after any flip, and concentric stripes were removed.
    Up to 7 there were no channels, and up to 8 a crowded specimen had one smoothing.
    """
    for part in ("identity", "choices"):
        record[part] = renamed(record[part])
    record["identity"] = _LATER_SETTINGS | record["identity"]
    earlier = {"half_acquisition": False, "constants": 1, "scanner_pose": False}
    record["choices"] = earlier | {"format": record["format"]} | record["choices"]
    if priors := record["choices"].get("low_dose"):
        priors.setdefault("smoothing", _FIRST_SMOOTHING)
    return record


def renamed(values: State) -> State:
    """A run's settings or choices, under their present names. Of the two, the older one wins."""
    kept = {name: value for name, value in dict(values).items() if name not in _RENAMED}
    return kept | {new: values[old] for old, new in _RENAMED.items() if old in values}


def shipped_model(name: str, version: int) -> State:
    """The default or the pretrained model of an earlier format, for the runs that it began."""
    with resources.files(__package__).joinpath(f"released/{name}-{version}.pt").open("rb") as file:
        return dict(torch.load(file, weights_only=True))


def shipped_options(version: int) -> State:
    """Those that make today's shipped models what they were from format 2 on."""
    return {"corrector": None} if version < _CORRECTOR else {}


def shipped_limits(version: int) -> State:
    """Likewise, of their `Limits`."""
    return {"lean": False} if version < _LEAN else {}


def reconstructor(state: State) -> State:
    check_format(version := state.pop("_format", 1))
    if version < _DATA_TERMS:
        state |= {"data_term": "l2", "gradient": "unrolled"}
    if version < _CHANNELS:
        state["channels"] = False
    if version < _CORRECTOR:
        state["corrector"] = None
    if method := state.pop("_method", None):
        state |= vars(method) | {"fixed_graph": state.pop("_fixed", None)}
        state["learnable"], state["_wavelet_name"] = state.pop("_learn"), state.pop("_wavelet_spec")
    return state
