"""What earlier releases saved keeps opening, and what is saved now names public classes only."""

import dataclasses
import io
import json
import os
import pickle
import pickletools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_agtv
from tests.helpers import ROOT, distance, python, small_case, small_volume
from torch_agtv import AGTVReconstructor, baselines, migration
from torch_agtv.cli import main
from torch_agtv.compat import torch_radon
from torch_agtv.geometry import as_record
from torch_agtv.scans import Settings, open_scan, reconstruct
from torch_agtv.scans.solving.models import build_model
from torch_agtv.solver.learning import saving
from torch_agtv.solver.learning.network import GraphNet

HERE = Path(__file__).parent
MODELS = torch.load(HERE / "models.pt", weights_only=True)
REPORTS = MODELS.pop("reports")
FORMAT_3 = torch.load(HERE / "format_3/models.pt", weights_only=True)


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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("version", "search"), [(2, "faiss"), (4, "auto"), (5, "auto"), (6, "auto"), (8, "auto")]
)
def test_a_model_of_a_later_format_keeps_its_options_and_its_image(version, search):
    """Saved at 0ecc1b1, 15544d4, d6feb3e, 90fed74 and 3cdae4c, with `learnable=True`.

    5 is of a volume, and 8 of channels with a network.
    """
    case = torch.load(HERE / f"format_{version}.pt", weights_only=True)
    pickled = opened(case["pickle"])
    for model in pickled, AGTVReconstructor.from_state_dict(pickled.radon, case["state"]):
        assert (model.graph.search, model.data_term, model.gradient) == (search, "l2", "unrolled")
        assert distance(model(case["input"]), case["output"]) < 1e-3


@pytest.mark.parametrize("name", ["wedge", "short", "cone"])
def test_a_model_of_format_3_gives_its_image(name):
    case = FORMAT_3[name]
    pickled = opened(case["pickle"])
    loaded = AGTVReconstructor(
        pickled.radon, learnable=name == "wedge", iterations=pickled.iterations
    )
    loaded.load_state_dict(case["state"])
    for model in pickled, loaded, AGTVReconstructor.from_state_dict(pickled.radon, case["state"]):
        assert distance(model(case["input"]), case["output"]) < 1e-3


def test_the_shipped_model_loads_an_older_one_and_gives_its_image():
    case = MODELS["pretrained"]
    model = AGTVReconstructor.pretrained(opened(case["pickle"]).radon).double()
    shipped, now = model(case["input"]), {k: v.clone() for k, v in model.state_dict().items()}
    torch.nn.Sequential(model).load_state_dict({f"0.{k}": v for k, v in case["state"].items()})
    assert distance(model(case["input"]), case["output"]) < 1e-3 < distance(shipped, case["output"])
    assert {(p.dtype, p.requires_grad) for p in model.parameters()} == {(torch.float64, False)}
    model.load_state_dict(now)
    assert torch.equal(model(case["input"]), shipped)


def test_the_shipped_model_takes_the_shape_of_any_saved_network():
    radon, sinogram, _ = small_case()
    other = AGTVReconstructor(radon, graph_net=GraphNet((8, 12), 2, 3))
    model = AGTVReconstructor.pretrained(radon)
    model.load_state_dict(state := other.state_dict())
    assert torch.equal(model(sinogram), other(sinogram))
    del state["graph_net.leave.weight"]
    with pytest.raises(ValueError, match="lacks weights"):
        AGTVReconstructor.pretrained(radon).load_state_dict(state)


def test_format_3s_pretrained_model_gives_its_image():
    path = "f5320a6:torch_agtv/solver/learning/pretrained.pt"
    if (shown := subprocess.run(["git", "show", path], cwd=ROOT, capture_output=True)).returncode:
        pytest.skip("needs the repository's history")
    model = AGTVReconstructor.pretrained(opened(FORMAT_3["wedge"]["pickle"]).radon)
    model.load_state_dict(torch.load(io.BytesIO(shown.stdout), weights_only=True))
    assert distance(model(FORMAT_3["wedge"]["input"]), FORMAT_3["pretrained"]) < 1e-3


def test_constants_are_found_by_their_names():
    radon, sinogram, _ = small_case()
    state = (model := AGTVReconstructor(radon)).state_dict()
    record = saving.decode(state["_extra_state"])
    for table, axes in record["constants"]["names"].items():
        state[table] = state[table].flip(0, 1)
        for names in axes:
            names.reverse()
    state["_extra_state"] = saving.encode(record)
    assert torch.equal(AGTVReconstructor.from_state_dict(radon, state)(sinogram), model(sinogram))
    record["constants"]["names"]["rule"][0][0] = "a later setting"
    with pytest.raises(ValueError, match="upgrade"):
        model.load_state_dict(state | {"_extra_state": saving.encode(record)})


def test_format_3s_reports_and_settings_open():
    tuning, levels, settings = pickle.loads(FORMAT_3["reports"].numpy().tobytes())
    assert tuning.strength == 1 and levels.dense > 0 and settings == Settings(axis_tilt=1.5)


def test_the_released_name_of_the_axis_tilt_still_serves():
    assert Settings(lean=2) == Settings(axis_tilt=2) and Settings(axis_tilt=2).lean == 2
    for name in ("lean", "axis_tilt"):
        assert dataclasses.replace(Settings(lean=2), **{name: 3}) == Settings(axis_tilt=3)


@pytest.mark.parametrize("name", ["tilted", "cone", "low_dose"])
def test_a_run_that_format_2_began_finishes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HERE / "format_3", tmp_path / "run"))
    os.utime(f"{name}.npy", (0, 0))
    flags = json.loads(Path("flags.json").read_text())[name].split()
    command = ["reconstruct", f"{name}.npy", *flags, "-o", f"{name}_out.npy"]
    assert main([*command, "--data-term", "huber"]) == 1  # which is another run
    assert main(command) == 0
    assert np.array_equal(np.load(f"{name}_out.npy"), np.load(f"{name}_whole.npy"))  # its own slab
    assert distance(np.load(f"{name}_out_odd.npy"), np.load(f"{name}_whole_odd.npy")) < 2e-3
    record = json.loads(Path(f"{name}_out.npy.json").read_text())
    assert record["lean"] == record["axis_tilt"] == pytest.approx(2 * (name == "tilted"))


def test_a_program_that_was_exported_finds_its_map_by_the_old_name():
    scan = torch_agtv.ParallelBeam(8, [0.0, 1.0], det_count=8)
    recipe = torch.tensor(list(json.dumps(["_Smear", as_record(scan)]).encode()), dtype=torch.uint8)
    views = torch.rand(2, 8)
    expected = torch_radon.Radon(8, [0.0, 1.0]).backprojection(views)
    assert torch.equal(torch.ops.torch_agtv.linear(views, recipe, False, 2, 1, 8, 8), expected)


def test_a_model_of_format_9_keeps_its_image_of_a_large_volume():
    saved, (radon, sinogram, _) = torch.load(HERE / "format_9.pt"), small_volume((10, 112, 120), 48)
    old, new = AGTVReconstructor.from_state_dict(radon, saved["state"]), AGTVReconstructor(radon)
    resumed = build_model(radon, Settings(), False, 9)
    misses = [distance(each(sinogram)[5, ::2, ::2], saved["slice"]) for each in (old, resumed, new)]
    assert max(misses[:2]) < 1e-3 < misses[2]
