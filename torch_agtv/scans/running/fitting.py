"""Tunes the pretrained model to one scan, by its own held-out views."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torch_agtv import checks
from torch_agtv.fitting import training
from torch_agtv.scans.planning.stages import planned
from torch_agtv.scans.running.store import Store
from torch_agtv.scans.running.targets import check_device, check_scan, check_target
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.settings import Settings
from torch_agtv.scans.solving.parallel import Parallel, sign_was_checked

STEPS = 500
_VOXELS, _FEWEST_SLICES = 1_200_000, 4  # to learn from; they are solved once for each fold


class Fitted(NamedTuple):
    """What `fit` returns.

    Attributes:
        state: The model's state dict, as `Settings(model=)` and `from_state_dict` take it.
        history: As `torch_agtv.fit` gives it.
        changed: False if no step predicted the held-out views better, so that the model is as it
            was.
    """

    state: dict[str, Any]
    history: training.FitHistory
    changed: bool


def fit(
    scan: Scan,
    output: str | os.PathLike[str] | None = None,
    settings: Settings = Settings(),
    *,
    steps: int = STEPS,
    seed: int = 0,
    device: str = "cpu",
    force: bool = False,
    progress: bool = False,
) -> Fitted:
    """Tune the model's corrector on the middle of the wanted rows. It needs no truth.

    The tuned model serves scans of any shape and unit.

    Args:
        scan: From `open_scan`.
        output: A .pt file to write, for `reconstruct` to take as its model.
        settings: As for `reconstruct`. The model is the pretrained one, unless they name a file.
        force: Replace an existing output.

    Examples:
        >>> from torch_agtv import ParallelBeam, Radon, scans, simulate
        >>> views = Radon(ParallelBeam(32, 24, det_count=32))(simulate.torso(32))
        >>> scan = scans.open_scan(simulate.gaussian_noise(views, 0.03), angle_range=(0, 172.5))
        >>> fitted = scans.fit(scan, "tuned.pt", steps=2)  # take hundreds of steps
        >>> scans.reconstruct(scan, settings=scans.Settings(model="tuned.pt")).array.shape
        (1, 32, 32)
    """
    check_scan(scan)
    checks.whole("steps", steps)
    check_device(device := str(device))
    if settings.channels or settings.low_dose or settings.model in ("paper", "fbp"):
        raise ValueError(
            "fit tunes the pretrained model, or one that was saved from it, on one channel; leave "
            "out channels, low_dose and model"
        )
    if (path := None if output is None else Path(output).absolute()) is not None:
        checks.one_of("the output's extension", path.suffix, (".pt",))
        check_target(path, scan, settings, force)
    name = "pretrained" if settings.model == "default" else settings.model
    settings = dataclasses.replace(settings, model=name, low_dose=False, halves=False)
    plan = planned(scan, settings, device=device)
    strategy = plan.strategy
    assert isinstance(strategy, Parallel)

    count = max(_VOXELS // math.prod(strategy.geometry.image_size[1:]), _FEWEST_SLICES)
    geometry, sinograms, given, _ = strategy.posed(plan.middle(count), device)
    model = strategy.slab_model(geometry).to(device).requires_grad_(False)
    if model.corrector is None:
        raise ValueError(
            f"{name} has no corrector to tune; leave out model, for the pretrained one"
        )
    model.corrector.requires_grad_()
    options: dict[str, Any] = given | {
        "levels": strategy.choices.shared_levels(),
        "upper": strategy.upper,
    }
    with sign_was_checked():
        history = training.fit(
            model, sinograms, steps=steps, seed=seed, progress=progress, **options
        )

    tuned = {k: v.cpu() for k, v in model.corrector.state_dict(prefix="corrector.").items()}
    changed = any(not torch.equal(value, strategy.state[key]) for key, value in tuned.items())
    found = Fitted(dict(strategy.state) | tuned, history, changed)
    if path is not None:
        with Store(path).locked() as store, store.draft(path) as draft:
            torch.save(found.state, draft)
    return found
