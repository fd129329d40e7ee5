"""The paper's case, simulated: Shepp-Logan at 64², 36 views, 10% Poisson noise."""

from pathlib import Path

import torch

from torch_agtv import metrics, plots, simulate
from torch_agtv.geometry import ParallelBeam
from torch_agtv.operators.radon import Radon
from torch_agtv.solver.module import AGTVReconstructor


@torch.no_grad()
def demo(picture: Path) -> None:
    truth, radon = simulate.shepp_logan(64), Radon(ParallelBeam(64, 36))
    sinogram = simulate.poisson_noise(radon(truth), 0.1)
    images = {"truth": truth}
    print("Shepp-Logan, 64 x 64 pixels, 36 views, 10% Poisson noise")
    for name, method in (("FBP", radon.fbp), ("AGTV", AGTVReconstructor(radon))):
        image = method(sinogram)
        error = float(metrics.relative_error(image, truth))
        print(f"{name:5}relative error {error:.3f}")
        images[f"{name}, error {error:.2f}"] = image
    plots.show_images(images).savefig(picture, dpi=90)
    print(f"saved {picture}")
