"""The solver calls the modules that it is given."""

import pytest
import torch
from torch import nn

from tests.helpers import brief, distance, small_case
from torch_agtv import (
    AGTVReconstructor,
    GraphGradient,
    IterationOptions,
    Radon,
    WaveletTransform,
    knn_graph,
    tune_strength,
)

LONG = IterationOptions(outer=1, inner=1500)


def scaled(base, factor):
    class Scaled(base):
        def forward(self, x):
            return factor * super().forward(x)

        def adjoint(self, y):
            return factor * super().adjoint(y)

        def fbp(self, y):
            return super().fbp(y, "hann") / factor

    return Scaled


@pytest.mark.parametrize("factor", [1e-4, 2, 300])
def test_a_scaled_subclass_gives_the_same_image(factor):
    radon, sinogram, _ = small_case()
    images = [
        AGTVReconstructor(scaled(Radon, f)(radon.geometry))(f * sinogram) for f in (1, factor)
    ]
    assert distance(*images) < 2e-3 and distance(images[0], brief(radon)(sinogram)) < 0.1


def test_tuning_calls_a_subclass():
    radon, sinogram, _ = small_case(views=16)
    own = tune_strength(brief(scaled(Radon, 5)(radon.geometry)), 5 * sinogram, (1,), folds=1)
    plain = tune_strength(brief(radon), sinogram, (1,), folds=1)
    assert own.errors[1] == pytest.approx(plain.errors[1], rel=0.05)


@pytest.mark.parametrize("build", [brief, AGTVReconstructor.paper])
def test_hooks_see_every_iteration(build):
    radon, sinogram, _ = small_case(12, 6)
    method = "paper" if build is not brief else "preconditioned"
    model, seen = build(radon, iterations=IterationOptions(method=method, outer=1, inner=30)), []
    for part in (radon, model.wavelet):
        part.register_forward_hook(lambda module, *_: seen.append(module))
    model(sinogram)  # which also measures the operator
    seen.clear()
    model(sinogram)
    assert 30 <= seen.count(radon) < 35 and 30 <= seen.count(model.wavelet) < 35


def test_a_wrapper_stands_in_for_its_radon():
    class Wrapper(nn.Module):
        def __init__(self, inner):
            super().__init__()
            self.forward, self.adjoint = inner.forward, inner.adjoint
            self.fbp, self.geometry = inner.fbp, inner.geometry

    radon, sinogram, _ = small_case()
    assert torch.equal(brief(Wrapper(radon))(sinogram), brief(radon)(sinogram))


def test_a_forward_that_changes_without_its_adjoint_is_refused():
    radon, sinogram, _ = small_case()
    model = brief(radon)
    model(sinogram)
    radon.register_forward_hook(lambda module, image, result: 1.02 * result)
    with pytest.raises(ValueError, match="dot test"):
        model(sinogram)


def test_a_wavelet_module_is_used_and_saved():
    radon, sinogram, _ = small_case()
    same, other = (brief(radon, 3, wavelet=WaveletTransform(n, 3)) for n in ("haar", "db2"))
    assert torch.equal(same(sinogram), brief(radon, 3)(sinogram))
    assert distance(other(sinogram), same(sinogram)) > 0.01
    again = AGTVReconstructor.from_state_dict(radon, other.state_dict())
    assert torch.equal(again(sinogram), other(sinogram))


def test_a_scaled_wavelet_acts_as_a_larger_lam():
    radon, sinogram, _ = small_case(12, 8, dtype=torch.float64)
    tripled = scaled(WaveletTransform, 3)("haar", 2)
    images = [
        brief(radon, lam, 0, wavelet=wavelet, iterations=LONG)(sinogram)
        for lam, wavelet in ((1, tripled), (3, WaveletTransform("haar", 2)))
    ]
    assert distance(*images) < 1e-3
    with pytest.raises(ValueError, match="orthonormal"):
        AGTVReconstructor.paper(radon, wavelet=tripled)(sinogram)
    with pytest.raises(ValueError, match="wavelet=YourModule"):
        AGTVReconstructor.from_state_dict(radon, brief(radon, wavelet=tripled).state_dict())


@pytest.mark.parametrize("method", ["preconditioned", "paper"])
@pytest.mark.slow
def test_a_scaled_graph_gradient_acts_as_a_larger_gamma(method):
    radon, sinogram, truth = small_case(10, 12, dtype=torch.float64)
    graph, long = knn_graph(truth, 4), IterationOptions(method=method, outer=1, inner=2000)
    model = AGTVReconstructor.paper(radon, 0, iterations=long)
    own = model.solve(sinogram, gamma=0.5, graph=scaled(GraphGradient, 3)(graph))
    fused = model.solve(sinogram, gamma=1.5, graph=graph)
    assert distance(own.image, fused.image) < 2e-3
    assert distance(own.history[0].objective, fused.history[0].objective) < 1e-3


def test_a_model_on_another_scan_shares_its_parameters():
    (radon, _, _), (other, sinogram, _) = small_case(), small_case(6, 5)
    model = brief(radon, learnable=True)
    image = model.on(other)(sinogram)
    image.sum().backward()
    assert torch.equal(image, brief(other, learnable=True)(sinogram))
    assert model.radon is radon and model.weights.log_gamma.grad != 0
