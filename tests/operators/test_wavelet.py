import pytest
import pywt
import torch

from tests.helpers import brief, dense, distance, python, small_case
from torch_agtv import WaveletTransform


@pytest.fixture(params=["auto", "torch", "pytorch_wavelets"])
def backend(request):
    return request.param


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "sym8", "coif2"])
@pytest.mark.parametrize("levels", [None, 1])
def test_dyadic_sizes_match_pywavelets(name, levels, backend, device):
    x = torch.randn(64, 128, dtype=torch.float64)
    expected = pywt.coeffs_to_array(pywt.wavedec2(x.numpy(), name, "periodization", levels))[0]
    assert distance(WaveletTransform(name, levels, backend=backend)(x.to(device)), expected) < 1e-10


@pytest.mark.parametrize("name", ["haar", "db3", "db4", "sym5"])
@pytest.mark.parametrize("size", [(9, 9), (15, 22), (63, 63), (100, 100), (8, 8), (32, 64), (1, 5)])
def test_every_size_is_orthonormal_and_the_back_ends_agree(name, size, backend, device):
    x = torch.randn(size, dtype=torch.float64, device=device)
    fast, plain = (WaveletTransform(name, backend=each).double() for each in (backend, "torch"))
    for wavelet in (fast, plain):
        assert float(wavelet(x).norm()) == pytest.approx(float(x.norm()), rel=1e-13)
        assert distance(wavelet.adjoint(wavelet(x)), x) < 1e-13
    assert distance(fast(x), plain(x)) < 1e-13


def test_a_filter_as_long_as_the_band_is_orthonormal(backend):
    matrix = dense(WaveletTransform("db4", 2, backend=backend), (15, 17))
    assert distance(matrix.T @ matrix, torch.eye(255)) < 1e-13


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("db4", 3), "at most 1"),
        (("bior2.2",), "not orthogonal"),
        (("dmey",), "not orthogonal"),
        (("x",), "unknown"),
    ],
)
def test_what_cannot_be_orthonormal_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        WaveletTransform(*arguments)(torch.zeros(8, 8))


@pytest.mark.slow
def test_imports_are_lazy_silent_and_leave_no_trace():
    code = """
import sys, torch, torch_agtv
assert not {"faiss", "numba", "matplotlib", "h5py", "triton", "pytorch_wavelets"} & set(sys.modules)
torch_agtv.WaveletTransform(backend="torch")(torch.ones(16, 16))
torch_agtv.knn_graph(torch.rand(16, 16), search="torch")
assert "faiss" not in sys.modules
torch_agtv.WaveletTransform(backend="pytorch_wavelets")(torch.ones(16, 16))
assert "pytorch_wavelets" in sys.modules and "pkg_resources" not in sys.modules
"""
    assert python("-c", code) == ""


@pytest.mark.parametrize(("name", "size"), [("haar", (8, 16, 24)), ("db2", (16, 16, 32))])
def test_a_volumes_coefficients_are_pywavelets(name, size, backend):
    volume = torch.randn(size, dtype=torch.float64)
    expected = pywt.coeffs_to_array(pywt.wavedecn(volume.numpy(), name, "periodization", 2))[0]
    assert distance(WaveletTransform(name, 2, backend=backend, dims=3)(volume), expected) < 1e-10


@pytest.mark.parametrize("name", ["haar", "db2"])
@pytest.mark.parametrize("size", [(1, 16, 16), (2, 16, 20), (3, 17, 16), (7, 20, 24), (13, 15, 18)])
def test_any_volume_is_transformed_orthonormally_and_alike_by_the_back_ends(name, size, backend):
    volumes = torch.randn(2, *size, dtype=torch.float64)
    fast, plain = (WaveletTransform(name, 3, backend=each, dims=3) for each in (backend, "torch"))
    assert distance(fast(volumes), plain(volumes)) < 1e-12
    assert distance(fast(volumes).norm(), volumes.norm()) < 1e-12
    assert all(distance(each.adjoint(each(volumes)), volumes) < 1e-12 for each in (fast, plain))


def test_the_solver_runs_on_pytorch_wavelets():
    radon, sinogram, _ = small_case(dtype=torch.float64)
    theirs = brief(radon, 3, wavelet=WaveletTransform("haar", 3, backend="pytorch_wavelets"))
    assert distance(theirs(sinogram), brief(radon, 3)(sinogram)) < 1e-10
