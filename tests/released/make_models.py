"""Writes `models.pt`. Run it with commit 0d85a75 first on the path, never with a later one.

Each entry holds a module pickled whole, its state dict, an input and the output of that commit.
"""

import io
from pathlib import Path

import torch
from torch import nn

import torch_agtv as agtv
from torch_agtv import AGTVReconstructor, GraphOptions, IterationOptions, baselines, simulate

torch.manual_seed(0)
radon = agtv.Radon(agtv.ParallelBeam(24, 14, pixel_size=0.5))
fan = agtv.Radon(agtv.FanBeam((20, 24), 18, source_distance=60, det_distance=25), "torch")
wedge = agtv.Radon(agtv.ParallelBeam(24, torch.linspace(-1, 1, 15), det_count=20))
image = simulate.torso(24)
learned = AGTVReconstructor(
    radon,
    0.05,
    learnable=agtv.LearnOptions(per_outer=True, width=True),
    strength=1.3,
    wavelet="db2",
    graph=GraphOptions(k=5),
    iterations=IterationOptions(outer=3),
    recompute=True,
)
for parameter in learned.parameters():
    nn.init.normal_(parameter, std=0.5)
solvers = {
    "default": AGTVReconstructor(radon),
    "fan": AGTVReconstructor(fan, nonnegative=False),
    "wedge": AGTVReconstructor(wedge),
    "learned": learned,
    "tensors": AGTVReconstructor(radon, nn.Parameter(torch.tensor(0.1)), 1 + torch.rand(24, 24)),
    "pretrained": AGTVReconstructor.pretrained(radon),
    "paper": AGTVReconstructor.paper(radon, iterations=IterationOptions.paper(outer=3)),
    "CSTV": baselines.CSTV(radon),
    "GTV": baselines.GTV(radon),
    "FBP": baselines.FBP(radon, "hann", 0.8),
    "ART": baselines.ART(radon, 3, randomised=True, seed=4),
    "SIRT": baselines.SIRT(radon, 5),
}
cases = {
    name: (
        each,
        simulate.gaussian_noise(each.radon(image[: each.radon.geometry.image_size[0]]), 0.03),
    )
    for name, each in solvers.items()
}
cases["network"] = nn.Sequential(radon, AGTVReconstructor(radon, learnable=True)), image
cases["wavelet"] = agtv.WaveletTransform("db2", 2), image
cases["gradient"] = agtv.GraphGradient(agtv.knn_graph(image, 2)), torch.rand(24, 24)

saved = {}
for name, (module, given) in cases.items():
    whole = io.BytesIO()
    torch.save(module, whole)
    saved[name] = {
        "pickle": torch.frombuffer(bytearray(whole.getvalue()), dtype=torch.uint8),
        "state": module.state_dict(),
        "input": given,
        "output": module(given).detach(),
    }
solver, sinogram = cases["default"]
whole = io.BytesIO()
torch.save(
    (solver.solve(sinogram), solver.levels(sinogram), agtv.tune_strength(solver, sinogram, (1,))),
    whole,
)
saved["reports"] = torch.frombuffer(bytearray(whole.getvalue()), dtype=torch.uint8)
torch.save(saved, Path(__file__).with_name("models.pt"))
print(agtv.__file__)
