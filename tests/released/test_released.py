"""What commit 0d85a75 saved keeps opening, and what is saved now names public classes only."""

import io
import pickle
import pickletools
from pathlib import Path

import pytest
import torch

import torch_agtv
from tests.helpers import distance, python, small_case
from torch_agtv import AGTVReconstructor, baselines, migration

HERE = Path(__file__).parent
MODELS = torch.load(HERE / "models.pt", weights_only=True)
REPORTS = MODELS.pop("reports")


def opened(saved):
    return torch.load(io.BytesIO(saved.numpy().tobytes()), weights_only=False)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_gives_its_image_and_is_saved_again_by_public_names(name):
    case = MODELS[name]
    model = opened(case["pickle"])
    assert distance(model(case["input"]), case["output"]) < 1e-3
    model.load_state_dict(case["state"])
    again = pickle.dumps(model, protocol=2)
    assert torch.equal(pickle.loads(again)(case["input"]), model(case["input"]))
    named = {text for code, text, _ in pickletools.genops(again) if code.name == "GLOBAL"}
    public = {f"{m.__name__} {each}" for m in (torch_agtv, baselines) for each in m.__all__}
    assert {each for each in named if "torch_agtv" in each} <= public and named & public


@pytest.mark.parametrize("name", ["default", "fan", "learned", "tensors", "pretrained", "paper"])
def test_a_state_dict_gives_its_image(name):
    case = MODELS[name]
    model = AGTVReconstructor.from_state_dict(opened(case["pickle"]).radon, case["state"])
    assert distance(model(case["input"]), case["output"]) < 1e-3


def test_a_pickled_model_still_trains():
    model = opened(MODELS["learned"]["pickle"])
    model(MODELS["learned"]["input"]).sum().backward()
    assert all(each.grad.abs().min() > 0 for each in model.parameters())


def test_pickled_reports_open():
    result, levels, tuning = opened(REPORTS)
    assert torch.equal(result.image, MODELS["default"]["output"])
    assert levels.contrast > 0 and tuning.strength == 1


def test_a_pickle_opens_before_the_package_is_imported():
    code = f"""
import io, torch
saved = torch.load({str(HERE / "models.pt")!r})["pretrained"]["pickle"]
print(type(torch.load(io.BytesIO(saved.numpy().tobytes()), weights_only=False)).__name__)
"""
    assert python("-c", code).split() == ["AGTVReconstructor"]


def test_saved_weights_open_and_a_newer_format_is_refused(monkeypatch):
    state = torch.load(HERE / "weights_only.pt", weights_only=True)
    model = AGTVReconstructor.from_state_dict(small_case()[0], state)
    assert (model.lam.item(), model.gamma.item()) == pytest.approx((0.25, 6.0))
    whole = pickle.dumps(model)
    monkeypatch.setattr(migration, "FORMAT", 0)
    for load in (lambda: model.load_state_dict(state), lambda: pickle.loads(whole)):
        with pytest.raises(ValueError, match="upgrade"):
            load()
