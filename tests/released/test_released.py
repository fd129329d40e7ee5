"""What commit 0d85a75 saved keeps opening, and what is saved now names public classes only."""

import io
import json
import os
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_agtv
from tests.helpers import distance, python, small_case
from torch_agtv import AGTVReconstructor, baselines, migration
from torch_agtv.cli import main
from torch_agtv.scans import Settings, open_scan, reconstruct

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


def test_an_interrupted_run_finishes_as_it_began(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "run", tmp_path / "run"))
    os.utime("in.npy", (0, 0))
    command = [
        "reconstruct",
        "in.npy",
        "--angle-range",
        "0",
        "162",
        "--center",
        "7.5",
        "-o",
        "out.npy",
    ]
    assert main(command) == 0 and distance(np.load("out.npy"), np.load("whole.npy")) < 1e-4
    assert json.loads(Path("out.npy.json").read_text())["settings"]["dims"] == 2
    assert main([*command, "--force"]) == 0
    assert distance(np.load("out.npy"), np.load("whole.npy")) > 1e-2


def test_a_model_that_knew_no_volumes_solves_a_file_slice_by_slice(tmp_path):
    torch.save(MODELS["learned"]["state"], tmp_path / "model.pt")
    scan = open_scan(HERE / "run/in.npy", angle_range=(0, 162))
    volume = reconstruct(scan, settings=Settings(model=tmp_path / "model.pt", center=7.5))
    assert volume.record["settings"]["dims"] == 2


def test_a_model_of_format_2_keeps_its_search_and_its_image():
    """Saved at commit 0ecc1b1, from `AGTVReconstructor(small_case()[0], learnable=True)`."""
    case = torch.load(HERE / "format_2.pt", weights_only=True)
    pickled = opened(case["pickle"])
    for model in pickled, AGTVReconstructor.from_state_dict(pickled.radon, case["state"]):
        assert model.graph.search == "faiss"
        assert distance(model(case["input"]), case["output"]) < 1e-3
