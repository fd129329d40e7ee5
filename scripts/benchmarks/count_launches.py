"""What a GPU would be asked to do: kernel launches, and waits of the host, on a stand-in device.

python -m scripts.benchmarks.count_launches [solves iterations]
"""

import argparse

import torch

from scripts.benchmarks.common import table
from scripts.benchmarks.second_device import DEVICE, counting
from torch_agtv import (
    AGTVReconstructor,
    ConeBeam,
    IterationOptions,
    ParallelBeam,
    ParallelBeam3D,
    Radon,
    simulate,
)


def scan(kind, side, views):
    """(geometry, sinogram) of a "slice", a "volume" or a "cone"."""
    truth, size = simulate.shepp_logan(side), (max(side // 4, 3), side, side)
    geometry = ParallelBeam(side, views) if kind == "slice" else ParallelBeam3D(size, views)
    if kind == "cone":
        geometry = ConeBeam(size, views, source_distance=side, det_distance=side, pixel_size=0.4)
    if kind != "slice":
        truth = torch.stack([truth.roll(i // 2, 0) for i in range(size[0])])
    return geometry, simulate.gaussian_noise(Radon(geometry)(truth), 0.03)


def solved(geometry, sinogram, outer, inner, backend="auto", build=AGTVReconstructor):
    """The tally of one solve on the device, and its image."""
    model = build(Radon(geometry, backend), iterations=IterationOptions(outer=outer, inner=inner))
    model, sinogram = model.to(DEVICE), sinogram.to(DEVICE)
    with counting() as tally:
        image = model(sinogram)
    return tally, image.cpu()


def solves():
    rows, (geometry, sinogram) = [], scan("slice", 96, 36)
    for name, case, build in (
        ("96², the first call", (geometry, sinogram), AGTVReconstructor),
        ("96²", (geometry, sinogram), AGTVReconstructor),
        ("Four of them", (geometry, torch.stack([sinogram] * 4)), AGTVReconstructor),
        ("96², pretrained", (geometry, sinogram), AGTVReconstructor.pretrained),
        ("12 x 48², the first call", scan("volume", 48, 20), AGTVReconstructor),
        ("That as a cone", scan("cone", 48, 20), AGTVReconstructor),
    ):
        tally, image = solved(*case, 4, 10, build=build)
        expected = build(Radon(case[0]), iterations=IterationOptions(outer=4, inner=10))(case[1])
        error = float((image - expected).norm() / expected.norm())
        rows.append([name, tally.launches, tally.waits, f"{error:.2%}"])
    table("4 x 10 iterations, plain torch", ["Solve", "Launches", "Waits", "From the CPU's"], rows)


def iteration(kind, backend, count=10):
    """The mean launches and waits of so many more, and the image. Ten also look at the progress."""
    geometry, sinogram = scan(kind, 6, 2)
    case = geometry, torch.stack([sinogram, sinogram.flip(0)])
    _, (few, _), (more, image) = (solved(*case, 1, inner, backend) for inner in (1, 1, 1 + count))
    return (more.launches - few.launches) / count, (more.waits - few.waits) / count, image


def iterations():
    rows = [
        [kind, *iteration(kind, "torch")[:2], *iteration(kind, "triton")[:2]]
        for kind in ("slice", "volume", "cone")
    ]
    table("One iteration", ["Scan", "Plain", "Waits", "Triton", "Waits"], rows)


def main():
    parts = {"solves": solves, "iterations": iterations}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" ".join(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
