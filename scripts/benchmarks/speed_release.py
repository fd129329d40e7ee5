"""Large volumes beside another checkout of the project, each run in a process of its own.

python -m scripts.benchmarks.speed_release --data DATA --release CHECKOUT [layer stack ...]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import torch
from torch.nn import functional

from scripts.benchmarks.common import table
from scripts.benchmarks.timing import in_new_process
from torch_agtv import ParallelBeam, ParallelBeam3D, Radon, metrics, simulate

HERE = Path(__file__).parents[2]
LAYER = """
import torch
from torch_agtv import AGTVReconstructor, ParallelBeam3D, Radon
sinogram = torch.load({folder!r} + "/sinogram.pt")
def work():
    model = AGTVReconstructor(Radon(ParallelBeam3D({size}, len(sinogram))))
    torch.save(model(sinogram), {folder!r} + "/image.pt")
"""
COMMAND = """
from torch_agtv.cli import main
def work():
    assert main({!r}) == 0
"""
WALNUT = (
    "--radians --background auto --beam cone --source-distance 210.66 --det-distance 343.08 "
    "--pixel-size 0.4 --unit mm"
)


def specimen(data, slices, side):
    """The cement at twice its size, mirrored to fill a cylinder."""
    volume = torch.tensor(tifffile.imread(data / "volumes/cement.tif").astype("f4"))
    volume = functional.interpolate(volume[None, None], scale_factor=2, mode="trilinear")[0, 0]
    more = [
        (0, max(wanted - own, 0))
        for wanted, own in zip((slices, side, side), volume.shape, strict=True)
    ]
    volume = torch.tensor(np.pad(volume, more, "reflect"))[:slices, :side, :side]
    inside = np.hypot(*np.indices((side, side)) - (side - 1) / 2) < 0.49 * side
    return volume / volume.mean() * torch.from_numpy(inside)


def layer(args, folder):
    def run(checkout, size):
        radon, truth = Radon(ParallelBeam3D(size, 180)), specimen(args.data, *size[:2])
        torch.save(simulate.gaussian_noise(radon(truth), 0.02), f"{folder}/sinogram.pt")
        found = in_new_process(LAYER.format(folder=folder, size=size), 1, checkout)
        image = torch.load(f"{folder}/image.pt")
        return found, float(metrics.psnr(image.flatten(0, 1), truth.flatten(0, 1)))

    rows = []
    for name, checkout in args.checkouts.items():
        run(checkout, (24, 128, 128))  # which compiles the kernels
        found, score = run(checkout, (24, 512, 512))
        megabytes = f"{found.peak:.0f}", f"{found.peak - found.imported:.0f}"
        rows.append([name, f"{found.seconds[0]:.1f}", *megabytes, f"{score:.2f}"])
    table("24 x 512², 180 views", ["Checkout", "s", "Peak MB", "Above the import", "dB"], rows)


def _stack(data, folder, slices, side, views):
    radon, truth = Radon(ParallelBeam(side, views, det_count=side)), specimen(data, slices, side)
    np.save(f"{folder}/in.npy", simulate.gaussian_noise(radon(truth), 0.02).transpose(0, 1))
    np.savetxt(f"{folder}/angles.txt", np.arange(views) * 180 / views)
    return [f"{folder}/in.npy", "--angles", f"{folder}/angles.txt"]


def _commands(title, folder, runs):
    rows = []
    for name, (checkout, flags) in runs.items():
        command = ["reconstruct", *flags, "-o", f"{folder}/out.mrc", "--force", "--quiet"]
        found = in_new_process(COMMAND.format(command), 1, checkout)
        rows.append([name, f"{found.seconds[0]:.0f}", f"{found.peak:.0f}"])
    table(title, ["Run", "s", "Peak MB"], rows)


def stack(args, folder):
    flags = _stack(args.data, folder, args.slices, 1024, 180)
    runs = {name: (checkout, flags) for name, checkout in args.checkouts.items()}
    _commands(f"{args.slices} x 1024², 180 views", folder, runs)


def walnut(args, folder):
    flags = [str(args.data / "walnut/walnut_cone.npz"), *WALNUT.split()]
    runs = {name: (checkout, flags) for name, checkout in args.checkouts.items()}
    _commands("The walnut at 256³", folder, runs)


def workers(args, folder):
    flags = _stack(args.data, folder, 192, 256, 120)
    runs = {"One process": (HERE, flags), "--workers 2": (HERE, [*flags, "--workers", "2"])}
    _commands("192 x 256², 120 views; the memory is the first process's", folder, runs)


def main():
    parts = {each.__name__: each for each in (layer, stack, walnut, workers)}
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=" ".join(parts))
    parser.add_argument("--data", type=lambda text: Path(text).resolve(), default="data")
    parser.add_argument("--release", type=Path, help="a folder that holds another torch_agtv")
    parser.add_argument("--slices", type=int, default=128, help="of the stack")
    args = parser.parse_args()
    args.checkouts = {"This": HERE} | ({"The other": args.release} if args.release else {})
    for name in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](args, folder)


if __name__ == "__main__":
    main()
