"""`agtv fit` tunes a model to a scan, and `reconstruct` takes what it writes."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

from tests.helpers import brief, distance, small_volume
from torch_agtv import AGTVReconstructor, ConeBeam, Corrector, Radon, scans, simulate
from torch_agtv.cli import main
from torch_agtv.scans import Settings, open_scan
from torch_agtv.scans.running import pipeline

FLAGS = ["in.npy", "--angle-range", "0", "174.375", "--quiet"]


@pytest.fixture
def truth(tmp_path, monkeypatch):
    """Also writes its scan, a model that smooths far too much, and one without a corrector."""
    monkeypatch.chdir(tmp_path)
    radon, sinogram, truth = small_volume((6, 24, 24), 32, noise=0.01, det_count=24)
    np.save("in.npy", sinogram)
    torch.save(brief(radon, strength=40, corrector=Corrector((8,), 1)).state_dict(), "smooth.pt")
    torch.save(brief(radon).state_dict(), "plain.pt")
    return truth


@pytest.mark.parametrize("dims", ["2", "3"])
def test_the_tuned_model_gives_a_better_volume(dims, truth, capsys):
    flags, errors = [*FLAGS, "--dims", dims], []
    assert main(["fit", *flags, "--model", "smooth.pt", "--steps", "60", "-o", "tuned.pt"]) == 0
    assert "tuned.pt, tuned;" in capsys.readouterr().out
    for name in ("smooth", "tuned"):
        assert main(["reconstruct", *flags, "--model", f"{name}.pt", "-o", f"{name}.npy"]) == 0
        errors.append(distance(np.load(f"{name}.npy"), truth))
    assert errors[1] < 0.95 * errors[0]


@pytest.mark.slow
def test_it_starts_from_the_pretrained_model_also_for_a_long_object_in_a_cone():
    distances = {"source_distance": 60.0, "det_distance": 0.0}
    radon = Radon(ConeBeam((16, 16, 16), 16, det_count=(8, 18), **distances))
    views = simulate.gaussian_noise(radon(simulate.torso(16).expand(16, -1, -1)), 0.01)
    settings = Settings(beam="cone", center=8.5, center_row=3.5, reverse=False, **distances)
    found = scans.fit(open_scan(views, angles=np.arange(16) * 22.5), None, settings, steps=2)
    shipped = AGTVReconstructor.pretrained(radon).state_dict()
    assert found.state.keys() == shipped.keys() and len(found.history.loss) == 2
    kept = [name for name in shipped if name.startswith("graph_net.")]
    assert kept and all(torch.equal(found.state[name], shipped[name]) for name in kept)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o plain.pt", "--force"),
        ("-o smooth.pt --model smooth.pt --force", "is an input"),
        ("-o m.npy", "extension"),
        ("-o m.pt --model plain.pt", "no corrector"),
        ("-o m.pt --model fbp", "pretrained model"),
        ("-o m.pt --channels 2", "one channel"),
        ("-o m.pt --steps 0", "steps"),
        ("-o m.pt --device abacus", "not available"),
    ],
)
def test_what_cannot_be_done_is_refused_and_leaves_no_file(flags, message, truth, capsys):
    assert main(["fit", *FLAGS, *flags.split()]) == 1 and message in capsys.readouterr().err
    assert {each.name for each in Path().iterdir()} == {"in.npy", "plain.pt", "smooth.pt"}


def test_a_pretrained_run_that_began_without_a_corrector_ends_without_one(truth):
    state = AGTVReconstructor.pretrained(small_volume()[0], corrector=None).state_dict()
    torch.save(state, "old.pt")
    assert main(["reconstruct", *FLAGS, "--model", "old.pt", "-o", "old.npy"]) == 0
    command = ["reconstruct", *FLAGS, "--model", "pretrained", "-o", "out.npy"]
    with mock.patch.object(pipeline, "_record", side_effect=KeyboardInterrupt):
        assert main(command) == 130
    Path("out.npy.partial/slab-000000.npz").write_bytes(b"")  # so that it is solved again
    record = json.loads((path := Path("out.npy.partial/record.json")).read_text())
    record["choices"] |= {"constants": 2, "format": 8}
    path.write_text(json.dumps(record | {"format": 8}))
    assert main(command) == 0 and np.array_equal(np.load("out.npy"), np.load("old.npy"))
    assert (
        main([*command, "--force"]) == 0 and distance(np.load("out.npy"), np.load("old.npy")) > 1e-3
    )
