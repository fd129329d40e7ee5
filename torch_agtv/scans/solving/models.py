"""The reconstructor that the settings name."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_agtv import migration
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.scans.settings import MODELS, Settings
from torch_agtv.solver.module import AGTVReconstructor

_MOST_INFLATION = 20  # torch stores its archives as they are, and weights hardly compress


def build_model(
    radon: BaseOperator, settings: Settings, signed: bool, constants: int
) -> AGTVReconstructor:
    names = ("strength", "lam", "gamma", "nonnegative", "data_term")
    options: dict[str, Any] = {"nonnegative": False} if signed else {}
    options |= {name: value for name in names if (value := getattr(settings, name)) is not None}
    options["channels"] = bool(settings.channels)
    if settings.strength == "auto":
        del options["strength"]
    if settings.model == "paper" and settings.strength is not None:
        raise ValueError("the paper's model has fixed weights; set lam and gamma, not strength")
    if settings.model in ("default", "pretrained") and constants == 1:
        state = migration.shipped_model(settings.model, constants)
        return AGTVReconstructor.from_state_dict(radon, state, **options)
    if settings.model in MODELS:  # FBP needs one too, to tell whether the volume is signed
        builder = getattr(AGTVReconstructor, settings.model, AGTVReconstructor)
        model = builder(radon, **options, **migration.shipped_options(constants))
        model.limits = model.limits._replace(**migration.shipped_limits(constants))
        return model
    return AGTVReconstructor.from_state_dict(radon, _saved(settings), **options)


def knows_volumes(settings: Settings) -> bool:
    """A model that was saved before there were volumes must give the images that it gave then."""
    return settings.model in MODELS or "volume_rule" in _saved(settings)


def _saved(settings: Settings) -> Any:
    if not Path(settings.model).is_file():
        raise FileNotFoundError(f"model {settings.model!r} is not a file, nor one of {MODELS}")
    try:
        if zipfile.is_zipfile(settings.model):
            with zipfile.ZipFile(settings.model) as archive:
                size = sum(each.file_size for each in archive.infolist())
            if size > _MOST_INFLATION * Path(settings.model).stat().st_size:
                raise ValueError(
                    f"{settings.model} claims {size:,} bytes, far more than it holds; save "
                    "model.state_dict() again"
                )
        return torch.load(settings.model, map_location="cpu", weights_only=True)
    except (
        zipfile.BadZipFile,
        pickle.UnpicklingError,
        RuntimeError,
        EOFError,
        IndexError,
        KeyError,
    ):
        raise ValueError(f"{settings.model} is not a state dict; save model.state_dict()") from None
