"""The quality benchmark's masked views and rays."""

import torch

from scripts.benchmarks.common import table
from torch_agtv import AGTVReconstructor, FanBeam, ParallelBeam, Radon, metrics, simulate

WEIGHTS = (1, 0.1, 1e-2, 1e-3, 1e-4, 1e-12, 0)


def masks(data, out):
    rows, views = [], torch.arange(180)
    parallel, fan = ParallelBeam(128, 180), FanBeam(128, 180, source_distance=256, det_distance=128)
    for name, geometry, kept in (
        ("Five of six views", parallel, views % 6 == 0),
        ("An arc of 70°", parallel, views < 110),
        ("Half of a fan's turn", fan, views < 90),
        ("1% of the rays, ten times too high", parallel, None),
    ):
        clean, truth = simulate.project_finely(geometry, simulate.torso(256))
        radon, sinogram = Radon(geometry), simulate.gaussian_noise(clean, 0.02)
        if kept is None:
            full = torch.rand(clean.shape, generator=torch.Generator().manual_seed(0)) > 0.01
            sinogram, images = torch.where(full, sinogram, 10 * clean.max()), []
        else:
            fewer = radon.view_subset(views[kept].tolist())
            full, images = kept[:, None], [AGTVReconstructor(fewer)(sinogram[kept])]
        model = AGTVReconstructor(radon)
        images[:0] = [model(sinogram, ray_weights=torch.where(full, 1.0, w)) for w in WEIGHTS]
        rows.append([name, *(f"{metrics.psnr(image, truth):.1f}" for image in images)])
    table("PSNR as some rays lose their weight", ["Those rays", *WEIGHTS, "Left out"], rows)
