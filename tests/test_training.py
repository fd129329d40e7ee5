"""The shipped files come from one seeded command, which can be stopped and resumed."""

import importlib
import json

import pytest
import torch

from tests.helpers import ROOT, python, small_case
from torch_agtv import AGTVReconstructor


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
    size = (shipped / "learning/pretrained.pt").stat().st_size
    assert (tmp_path / "a.pt").stat().st_size == pytest.approx(size, rel=0.01) and size < 2e6
