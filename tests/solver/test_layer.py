import copy
import gc
import io
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.helpers import brief, distance, python, small_case
from torch_agtv import AGTVReconstructor, GraphOptions, IterationOptions, LearnOptions, Levels


def test_batch_and_channel_dimensions(device):
    radon, sinogram, _ = small_case(device=device)
    model = brief(radon)
    for shape in ((2, 3), (0,), (1, 2, 1)):
        images = model(sinogram.expand(*shape, -1, -1))
        assert images.shape == (*shape, 24, 24) and images.device == sinogram.device
        assert model.solve(sinogram.expand(*shape, -1, -1)).gamma.shape == shape
    assert distance(images[0, 1, 0], model(sinogram)) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions_and_autocast(dtype, device):
    radon, sinogram, _ = small_case(device=device)
    model = brief(radon, learnable=True).to(device)
    expected = model(sinogram)
    with torch.autocast(device.type):
        assert distance(model(sinogram), expected) < 1e-5
    image = model.to(dtype)(sinogram.to(dtype))
    image.sum().backward()
    assert image.dtype == dtype and distance(image, expected) < 0.03
    assert all(p.grad.isfinite() and p.grad != 0 for p in model.parameters())


@pytest.mark.parametrize("channel", [(), (1,)])
@pytest.mark.parametrize("shape", [(8,), (8, 1, 1), (8, 1, 1, 1)])
def test_weights_apply_per_sample_even_if_the_batch_is_as_long_as_a_row(shape, channel):
    radon, sinogram, _ = small_case(8, 6, dtype=torch.float64)
    model, weights = brief(radon), torch.logspace(-2, 1, 8).double()
    images = model(
        sinogram.expand(8, *channel, -1, -1), lam=weights.view(shape), gamma=weights.view(shape)
    )
    for i in (0, 5):
        assert (
            distance(images[i].squeeze(), model(sinogram, lam=weights[i], gamma=float(weights[i])))
            < 1e-9
        )


def test_gamma_applies_per_pixel():
    radon, sinogram, _ = small_case(noise=0.1)
    gamma = torch.full((24, 24), 30.0)
    gamma[:, 12:] = 0.01
    rough = AGTVReconstructor(radon)(sinogram, gamma=gamma).diff(dim=0).abs()
    assert rough[:, 13:].mean() > 2 * rough[:, :11].mean()


def test_copies_and_saved_states_give_the_same_image():
    radon, sinogram, _ = small_case()
    options = {"learnable": LearnOptions(per_outer=True, width=True), "graph": GraphOptions(k=4)}
    model = brief(radon, 0.1, strength=1.5, **options)
    for parameter in model.parameters():
        assert parameter.shape == (2,)
        nn.init.normal_(parameter)
    expected, file = model(sinogram), io.BytesIO()
    torch.save(model.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded = brief(radon, **options)
    loaded.load_state_dict(state)
    rebuilt = AGTVReconstructor.from_state_dict(radon, state)
    for twin in (
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        model.share_memory(),
        loaded,
        rebuilt,
    ):
        assert torch.equal(twin(sinogram), expected)


@pytest.mark.slow
def test_training_keeps_no_tensor_alive():
    radon, sinogram, truth = small_case(12, 6)
    model = brief(radon, learnable=True)
    optimiser, counts = torch.optim.Adam(model.parameters()), []
    for step in range(30):
        optimiser.zero_grad()
        (model(sinogram) - truth).square().sum().backward()
        optimiser.step()
        if step in (2, 29):
            gc.collect()
            counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    assert counts[0] == counts[1]


class Features(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Conv2d(7, 4, 3, padding=1)

    def forward(self, context, patches):
        made = self.layer(context)
        return made[:, :3], made[:, 3:].sigmoid()


def test_a_network_of_ones_own_makes_the_graph_and_learns():
    radon, sinogram, truth = small_case()
    model = brief(radon, graph_net=Features())
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.03), []
    for _ in range(12):
        optimiser.zero_grad()
        losses.append((model(sinogram) - truth).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.95 * losses[0]
    with pytest.raises(ValueError, match="graph_net="):
        AGTVReconstructor.from_state_dict(radon, model.state_dict())


def test_a_compiled_network_gives_the_eager_result():
    radon, sinogram, _ = small_case()
    network = nn.Sequential(nn.Softplus(5), brief(radon, learnable=True), nn.Conv2d(1, 2, 3))
    results = [
        f(sinogram[None, None]) for f in (torch.compile(network, backend="aot_eager"), network)
    ]
    gradients = [torch.autograd.grad(r.sum(), network[1].weights.log_gamma)[0] for r in results]
    assert distance(*results) < 1e-5 and distance(*gradients) < 1e-4


@pytest.mark.parametrize("start", ["spawn", *["fork"] * (sys.platform == "linux")])
@pytest.mark.slow
def test_a_loader_worker_gives_the_parents_result(start, threads):
    threads(2)
    radon, sinogram, _ = small_case(90, 30)
    model = brief(radon, iterations=IterationOptions(outer=1, inner=3))
    expected = model(sinogram)
    loader = DataLoader(
        [sinogram],
        None,
        collate_fn=model,
        num_workers=1,
        multiprocessing_context=start,
        timeout=200,
    )
    assert distance(next(iter(loader)), expected) < 1e-4


def test_two_threads_at_once(threads):
    threads(2)
    radon, sinogram, _ = small_case(90, 30)
    model = brief(radon)
    with ThreadPoolExecutor(2) as pool:
        assert (
            max(distance(each, model(sinogram)) for each in pool.map(model, [sinogram] * 4)) < 1e-4
        )


@pytest.mark.slow
def test_two_processes_give_the_gradient_of_the_joined_batch(tmp_path):
    script = """
import sys, torch
from tests.helpers import brief, small_case
rank, radon = int(sys.argv[1]), small_case()[0]
torch.distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
batch = torch.stack([small_case(noise=n, dtype=torch.float64)[1] for n in (0.01, 0.1)])
shared, alone = (brief(radon, learnable=True).double() for _ in range(2))
wrapped = torch.nn.parallel.DistributedDataParallel(shared)
wrapped(batch[rank]).square().mean().backward()
alone(batch).square().mean().backward()
pairs = zip(shared.parameters(), alone.parameters())
print(all(torch.allclose(a.grad, b.grad, 1e-8, 0) for a, b in pairs))
"""
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0"}
    with ThreadPoolExecutor(2) as pool:
        outputs = pool.map(
            lambda rank: python("-c", script, rank, tmp_path / "store", **loopback), (0, 1)
        )
        assert all("True" in output.split() for output in outputs)


def test_loading_leaves_the_weights_on_the_models_device():
    model = AGTVReconstructor(small_case()[0], torch.tensor([0.1, 0.2]), 5.0)
    state = model.state_dict()
    with pytest.warns(UserWarning, match="meta"):
        model.to("meta").load_state_dict(state)
    assert {each.device.type for each in model.buffers()} == {"meta"}


def test_shorter_steps_move_less_and_end_alike():
    radon, sinogram, truth = small_case(12, 8, dtype=torch.float64)

    def solved(inner, **steps):
        model = brief(radon, iterations=IterationOptions(outer=1, inner=inner, **steps))
        return model(sinogram, initial=0 * truth, guide=truth, levels=Levels.assumed(1, 0.2, 8))

    assert distance(solved(600, step=0.5, graph_step=2), solved(600)) < 1e-3
    assert distance(solved(10, step=0.001), solved(600)) > 2 * distance(solved(10), solved(600))
