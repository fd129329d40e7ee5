"""The shipped files come from one seeded command, which can be stopped and resumed."""

import importlib
import json
from functools import partial

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, python, small_case
from torch_agtv import AGTVReconstructor

SHIPPED = ROOT / "torch_agtv/solver/learning/pretrained.pt"


@pytest.fixture
def train():
    return importlib.import_module("scripts.training.train")


@pytest.mark.parametrize("what", ["rule", "denoiser", "network"])
@pytest.mark.slow
def test_a_resumed_run_ends_as_a_whole_one_does(what, train, data, tmp_path, threads):
    threads(1)
    sources, whole = train.Sources(data), train.Training(what, 0, 2)
    first = {name: value.clone() for name, value in whole.model.state_dict().items()}
    whole.step(sources)
    whole.store(tmp_path / "run.resume")
    whole.step(sources)
    resumed = train.Training(what, 0, 2)
    resumed.restore(tmp_path / "run.resume")
    resumed.step(sources)
    a, b = whole.model.state_dict(), resumed.model.state_dict()
    assert all(torch.equal(a[name], b[name]) for name in a)
    assert not torch.equal(a["rule"], first["rule"])
    with pytest.raises(SystemExit, match="delete the file"):
        train.Training(what, 1, 2).restore(tmp_path / "run.resume")


@pytest.mark.slow
def test_the_commands_write_files_like_the_shipped_ones(data, tmp_path):
    for what, name in (("rule", "a.json"), ("network", "a.pt")):
        python(
            "-m",
            "scripts.training.train",
            what,
            "--data",
            data,
            "--out",
            tmp_path / name,
            "--steps",
            1,
        )
    shipped = ROOT / "torch_agtv/solver"
    new, old = (
        json.loads(each.read_text())
        for each in (tmp_path / "a.json", shipped / "automatic/rule.json")
    )
    assert new.pop("limits") == old.pop("limits") and new.keys() == old.keys()
    for ours, theirs in zip(new.values(), old.values(), strict=True):
        assert (ours["columns"], list(ours["rows"])) == (theirs["columns"], list(theirs["rows"]))
        assert {len(row) for row in ours["rows"].values()} == {len(ours["columns"])}
    radon, sinogram, _ = small_case()
    model = AGTVReconstructor.from_state_dict(radon, torch.load(tmp_path / "a.pt"))
    assert model(sinogram).shape == (24, 24)
    old = AGTVReconstructor.pretrained(radon, corrector=None)
    assert [p.shape for p in model.parameters()] == [p.shape for p in old.parameters()]


@pytest.mark.slow
def test_the_correctors_command_resumes_and_writes_a_file_like_the_shipped_one(
    data, tmp_path, threads, monkeypatch
):
    script = importlib.import_module("scripts.training.corrector")
    threads(1)
    monkeypatch.setattr(script, "PIXELS", 2000)
    sources, kinds = script.Sources(data), {partial(script.mixture.slices, sizes={32: 1.0}): 1.0}
    for index in range(3):
        lessons = script.random_lessons(np.random.default_rng(index + 1), sources, kinds)
        script.write([tuple(each) for each in lessons], tmp_path / f"scan-0-{index}.pt")
    first, crops = script.crops_of_rounds(data, tmp_path, 0, 2, 1)
    assert len(crops.lessons) == 1.5 * len(first.lessons)
    whole, resumed = script.Training(0, 1, 2), script.Training(0, 1, 2)
    for _ in range(2):
        whole.step(crops)
    whole.store(tmp_path / "state.pt")
    resumed.restore(tmp_path / "state.pt")
    for name, training in (("a.pt", whole), ("b.pt", resumed)):
        training.step(crops)
        training.save(tmp_path / name)
    a, b, shipped = (torch.load(each) for each in (tmp_path / "a.pt", tmp_path / "b.pt", SHIPPED))
    assert all(torch.equal(a[name], b[name]) for name in a) and a["corrector.leave.weight"].any()
    assert a.keys() == shipped.keys() and SHIPPED.stat().st_size < 4e6
    assert all(torch.equal(a[n], shipped[n]) for n in a if not n.startswith("corrector."))
    with pytest.raises(SystemExit, match="delete the file"):
        script.Training(1, 1, 3).restore(tmp_path / "state.pt")
