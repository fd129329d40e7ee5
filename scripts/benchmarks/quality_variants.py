"""The quality benchmark's comparisons of AGTV with itself: other searches, graphs and networks."""

from functools import partial
from unittest import mock

import numpy as np

from scripts.benchmarks.common import CT_SETUPS, table
from scripts.benchmarks.quality_volumes import NAMES, SETUPS, volume_case, volume_psnr
from scripts.training.data import read_slices
from torch_agtv import (
    AGTVReconstructor,
    GraphOptions,
    ParallelBeam,
    Radon,
    knn_graph,
    simulate,
)
from torch_agtv.graph import engines
from torch_agtv.graph.packing import Packing

HEADER = ["Change", "Mean dB", "Worst dB", "Largest move"]


def _slices(data):
    for angles, add_noise in CT_SETUPS.values():
        radon = Radon(ParallelBeam(256, angles))
        for seed, fine in enumerate(read_slices(data, held_out=True).values()):
            clean, truth = simulate.project_finely(radon.geometry, fine)
            yield radon, add_noise(clean, seed), truth[None]


def _volumes(data):
    return (volume_case(data, name, setup) for name in NAMES for setup in SETUPS)


def _unpacked(function, *arguments):
    with mock.patch.object(Packing, "of", return_value=None):
        return function(*arguments)


def _as_on_a_gpu(function, *arguments):
    """With the search of a GPU, which packs no graph, on CPU tensors."""
    with mock.patch.object(engines, "stays_on_device", return_value=True):
        return _unpacked(function, *arguments)


def _row(name, cases, changed, shipped=AGTVReconstructor):
    gains, moves = [], []
    for radon, sinogram, truth in cases:
        new, old = (build(radon)(sinogram).view_as(truth) for build in (changed, shipped))
        gains.append(volume_psnr(new, truth) - volume_psnr(old, truth))
        moves.append(float((new - old).norm() / old.norm()))
    return [name, f"{np.mean(gains):+.3f}", f"{min(gains):+.3f}", f"{max(moves):.2%}"]


def search(data, out):
    def changed(radon):
        return partial(_as_on_a_gpu, AGTVReconstructor(radon))

    rows = [_row("CT slices", _slices(data), changed), _row("Volumes", _volumes(data), changed)]
    table("The device's search over the CPU's", HEADER, rows)
    radon, sinogram, _ = next(_slices(data))
    image = radon.fbp(sinogram)
    graphs = knn_graph(image, search="exact"), _as_on_a_gpu(knn_graph, image), knn_graph(image)
    exact, *found = (set(map(tuple, each.edges.T.tolist())) for each in graphs)
    shares = [f"{len(each & exact) / len(exact):.1%}" for each in found]
    table("knn_graph's share of the exact edges, 256²", ["The device's", "The CPU's"], [shares])


def variants(data, out):
    def unpacked(radon):
        return partial(_unpacked, AGTVReconstructor(radon))

    def corrected(radon):
        return AGTVReconstructor(radon, corrector=pretrained(radon).corrector)

    far = partial(AGTVReconstructor, graph=GraphOptions(distant=1))
    pretrained = AGTVReconstructor.pretrained
    rows = [
        _row("Volumes, with distant=1", _volumes(data), far),
        _row("Volumes, with no packed graph", _volumes(data), unpacked),
        _row("CT slices, pretrained, on the default's graph", _slices(data), corrected, pretrained),
    ]
    table("Over the model that is shipped", HEADER, rows)
