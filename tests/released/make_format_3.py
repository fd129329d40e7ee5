"""Writes `format_3/`. Run it with commit f5320a6 first on the path, never with a later one.

`models.pt` is laid out as format 1's. Each run has its scan, its interrupted state, and the volume
of one that was not interrupted.
"""

import io
import json
import os
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from torch import nn

import torch_agtv as agtv
from torch_agtv import AGTVReconstructor, IterationOptions, Radon, simulate
from torch_agtv.cli import main
from torch_agtv.scans import Settings
from torch_agtv.scans.running.store import Store

(folder := Path(__file__).with_name("format_3")).mkdir()
os.chdir(folder)
torch.manual_seed(0)
FAR = {"source_distance": 40.0, "det_distance": 20.0}


def as_tensor(data):
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


flat = Radon(agtv.ParallelBeam(20, torch.linspace(-1, 1, 15)))
stack = Radon(agtv.ParallelBeam3D((4, 16, 16), 10))
cone = Radon(agtv.ConeBeam((4, 16, 16), 12, det_count=(12, 24), **FAR))
rod = Radon(agtv.ConeBeam((20, 16, 16), 12, det_count=(12, 24), **FAR))(
    simulate.torso(16).expand(20, -1, -1)
)
cases = {
    "wedge": (AGTVReconstructor(flat, learnable=True), flat(simulate.torso(20))),
    "short": (
        AGTVReconstructor(stack, iterations=IterationOptions(outer=2)),
        stack(simulate.torso(16).expand(4, -1, -1)),
    ),
    "cone": (AGTVReconstructor(cone), rod),
}
saved = {}
for name, (model, clean) in cases.items():
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.3)
    given, whole = simulate.gaussian_noise(clean, 0.03), io.BytesIO()
    torch.save(model, whole)
    saved[name] = {
        "pickle": as_tensor(whole.getvalue()),
        "state": model.state_dict(),
        "input": given,
        "output": model(given).detach(),
    }
model, given = cases["wedge"][0], saved["wedge"]["input"]
saved["pretrained"] = AGTVReconstructor.pretrained(flat)(given)
reports = agtv.tune_strength(model, given, (1,)), model.levels(given), Settings(lean=1.5)
saved["reports"] = as_tensor(pickle.dumps(reports))
torch.save(saved, "models.pt")

tilts = Radon(agtv.ParallelBeam3D((10, 8, 32), torch.linspace(-1, 1, 11), det_count=32))
tall = Radon(agtv.ParallelBeam3D((6, 16, 16), 10, det_count=16))
scans = {
    "tilted": simulate.gaussian_noise(tall(simulate.torso(16).expand(6, -1, -1)), 0.05),
    "cone": simulate.gaussian_noise(rod, 0.03),
    "low_dose": 100 - tilts((torch.rand(10, 8, 32) < 0.1).float()) + 3 * torch.randn(11, 10, 32),
}
flags = {
    "tilted": "--angle-range 0 162 --center 7.5 --lean 2 --halves",
    "cone": "--angle-range 0 330 --center 11.5 --beam cone --source-distance 40 --det-distance 20 "
    "--no-reverse --bin 2 --halves",
    "low_dose": "--angle-range -57.3 57.3 --center 15.5 --signal bright-field --low-dose "
    "--thickness 8 --halves",
}
Path("flags.json").write_text(json.dumps(flags, indent=1) + "\n")
put = Store.put


def put_first(self, index, *slab):
    if index:
        raise KeyboardInterrupt
    put(self, index, *slab)


for name, views in scans.items():
    np.save(f"{name}.npy", views.numpy())
    os.utime(f"{name}.npy", (0, 0))
    command = ["reconstruct", f"{name}.npy", *flags[name].split(), "-o"]
    assert main([*command, f"{name}_whole.npy"]) == 0
    with mock.patch.object(Store, "put", put_first):
        assert main([*command, f"{name}_out.npy"]) == 130
    Path(f"{name}_out.npy.partial/lock").unlink(missing_ok=True)
for each in (*Path().glob("*.npy.json"), *Path().glob("*_fsc.*"), *Path().glob("*_even.npy")):
    each.unlink()
print(agtv.__file__)
