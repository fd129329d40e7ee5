"""The search of a GPU, on CPU tensors: against all distances, and against the CPU's search."""

from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_agtv import ParallelBeam, Radon, simulate
from torch_agtv.graph import engines, search
from torch_agtv.graph.neighbours import neighbours as find_neighbours
from torch_agtv.graph.patches import as_points, patches, per_axis
from torch_agtv.graph.search import Search
from torch_agtv.kernels import plain
from torch_agtv.kernels.table import Table


def found(features, wanted, localities, thicknesses, previous=None):
    lengths = torch.tensor([localities, thicknesses]).view(2, -1, *[1] * (features.ndim - 2))
    with mock.patch.object(engines, "stays_on_device", return_value=True):
        earlier = None if previous is None else Table(previous)
        return find_neighbours(features, wanted, *lengths, earlier).index


def shared(first, second):
    return float((first.unsqueeze(0) == second.unsqueeze(1)).any(0).float().mean())


@settings(max_examples=30)
@given(
    size=st.lists(st.integers(2, 9), min_size=2, max_size=3),
    k=st.integers(1, 20),
    locality=st.sampled_from([1e-3, 0.05, 2.0]),
    thickness=st.sampled_from([0.1, 1.0, 7.0]),
)
def test_the_exact_search_finds_the_least_distances(size, k, locality, thickness):
    features = torch.rand(2, 3, *size, generator=torch.Generator().manual_seed(k))
    k = min(k, features[0, 0].numel() - 1)
    index = found(features, Search(k, "exact"), [locality] * 2, [thickness] * 2)
    points = as_points(features.double(), per_axis(locality, thickness, len(size)))
    least = torch.cdist(points, points).square().sort(2).values[..., 1 : k + 1].mT
    got = plain.distances(Table(index), points).sort(1).values
    assert index.dtype == torch.int32 and torch.allclose(got, least, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("size", "thicknesses", "options"),
    [
        ((90, 101), (1.0, 1.0), {}),
        ((30, 41), (1.0, 1.0), {"distant": 0.1}),
        ((30, 41), (1.0, 1.0), {"window": 2}),
        ((9, 40, 41), (0.7, 3.0), {}),
        ((5, 40, 41), (1.0, 2.0), {"distant": 0.6}),
        ((5, 11, 12), (1.0, 2.0), {"window": 1}),
        ((3, 20, 21), (100.0, 1.5), {"apart": True}),
    ],
)
def test_each_sample_gets_the_neighbours_of_the_cpus_search(size, thicknesses, options):
    features, wanted, localities = torch.rand(2, 6, *size), Search(7, **options), (0.02, 0.06)
    earlier = found(features + torch.rand_like(features) / 9, wanted, localities, thicknesses)
    index = found(features, wanted, localities, thicknesses, earlier)
    for i in range(2):
        usual = search.nearest(features[i], wanted, localities[i], thicknesses[i], earlier[i])
        assert shared(index[i], usual) > 0.998


@pytest.mark.parametrize("k", [9, 15, 24, 40])
@pytest.mark.parametrize("size", [(9, 14, 15), (2, 7, 8)])
def test_a_volumes_window_is_the_cpus_for_any_k(size, k):
    features, wanted, thicknesses = torch.rand(4, 6, *size), Search(k, distant=0), (0.1, 1, 2.5, 30)
    index = found(features, wanted, [0.02] * 4, thicknesses)
    for own, each, thickness in zip(index, features, thicknesses, strict=True):
        assert shared(own, search.nearest(each, wanted, 0.02, thickness)) > 0.998


def test_the_thorough_search_finds_nearly_all():
    radon = Radon(ParallelBeam(100, 60))
    features = patches(
        radon.fbp(simulate.gaussian_noise(radon(simulate.torso(100)), 0.05))[None], 3
    )
    exact = search.nearest(features[0], Search(15, "exact"), 1e-3)
    assert shared(found(features, Search(15, thorough=True), [1e-3], [1.0])[0], exact) > 0.95


@pytest.mark.parametrize("value", [0.0, 1e30, torch.nan])
def test_flat_and_extreme_features_get_distinct_neighbours(value):
    features = torch.rand(1, 2, 83, 85).masked_fill(torch.rand(83, 85) < 0.9, value)
    neighbours = found(features, Search(8), [1e-12], [1.0])[0]
    neighbours = torch.cat([neighbours, torch.arange(83 * 85)[None]]).sort(0).values
    assert (
        neighbours.diff(dim=0).all() and neighbours.min() == 0 and neighbours.max() == 83 * 85 - 1
    )
