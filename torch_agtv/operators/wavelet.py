"""The orthonormal wavelet transform."""

from typing import Any

import numpy as np
from torch import Tensor

from torch_agtv import checks, kernels
from torch_agtv.operators.linear import LinearMap, MapModule, Sizes, check_values


def _filter_bank(name: str) -> np.ndarray:
    """PyWavelets' filters, polished: some of its tables are orthonormal to only 1e-11."""
    import pywt

    try:
        low = np.array(pywt.Wavelet(name).rec_lo)
        high, taps = np.array(pywt.Wavelet(name).rec_hi), len(low)
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"unknown wavelet {name!r}; use 'haar', 'dbN', 'symN' or 'coifN'"
        ) from None
    shifts = np.array([np.eye(taps, k=k) + np.eye(taps, k=-k) for k in range(0, taps, 2)])
    jacobian = shifts @ low
    defect = jacobian @ low / 2 - np.eye(taps // 2)[0]
    alternate = (-1.0) ** np.arange(taps)
    if np.abs(defect).max() > 1e-8 or not np.allclose(high, alternate * low[::-1]):
        raise ValueError(
            f"wavelet {name!r} is not orthogonal; use 'haar', 'dbN', 'symN' or 'coifN'"
        )
    low = low - np.linalg.lstsq(jacobian, defect, rcond=1e-4)[0]
    return np.stack([low, alternate * low[::-1]])


class WaveletMap(LinearMap):
    """Image to coefficients."""

    def __init__(self, name: str, levels: int | None, backend: str, dims: int = 2) -> None:
        super().__init__(name, levels, backend, dims)
        self.name, self.levels, self.backend, self.bank = name, levels, backend, _filter_bank(name)
        self.taps, self.dims = self.bank.shape[1], dims

    def depth(self, size: tuple[int, ...]) -> int:
        side, most, usual = min(size[-2:]), 0, 0
        while -(-side // 2**most) >= self.taps:
            most += 1
        while side >= (self.taps - 1) * 2 ** (usual + 1):
            usual += 1
        if self.levels is None:
            return min(most, max(usual, 1))
        if self.levels > most:
            raise ValueError(
                f"{self.levels} levels of {self.name} make a band shorter than its {self.taps} "
                f"taps on {checks.by(size)} pixels; use at most {most}, or levels=None"
            )
        return self.levels

    def sizes(self, x: Tensor) -> Sizes:
        return x.shape[-self.dims :], x.shape[-self.dims :]

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        name = "wavelet" if self.dims == 2 else "volume_wavelet"
        transform = kernels.kernel(name, self.backend, batch.device)
        return transform(batch, self.bank, self.depth(batch.shape[1:]), transpose)


class WaveletTransform(MapModule):
    """The periodised wavelet transform, exactly orthonormal at every image size.

    Coefficients have the image's shape, laid out as by `pywt.coeffs_to_array`. They are in the
    image's unit.

    Args:
        wavelet: The PyWavelets name of an orthogonal wavelet.
        levels: By default as many as PyWavelets would take, and one if only that fits.
        backend: "auto", "numba", "torch", "triton" or "pytorch_wavelets"; all give the same values.
        dims: 3 for volumes. The slices' size sets the levels, and a band with fewer slices than
            the filter has taps is split within its slices only.

    Examples:
        >>> import torch
        >>> from torch_agtv import WaveletTransform
        >>> wavelet, image = WaveletTransform("db4", levels=2), torch.rand(32, 32)
        >>> torch.allclose(wavelet.adjoint(wavelet(image)), image, atol=1e-5)
        True
    """

    def __init__(
        self,
        wavelet: str = "db4",
        levels: int | None = None,
        *,
        backend: str = "auto",
        dims: int = 2,
    ) -> None:
        checks.one_of("backend", backend, kernels.WAVELET_BACKENDS)
        levels = None if levels is None else checks.whole("levels", levels, least=0)
        checks.one_of("dims", dims, (2, 3))
        super().__init__(wavelet, levels, backend, int(dims))

    def _build(self, *arguments: Any) -> WaveletMap:
        return WaveletMap(*arguments)

    @property
    def name(self) -> str:
        return self._maps.name

    @property
    def levels(self) -> int | None:
        return self._maps.levels

    @property
    def backend(self) -> str:
        return self._maps.backend

    @property
    def dims(self) -> int:
        return self._maps.dims

    def depth(self, size: tuple[int, ...]) -> int:
        """The number of levels for an image of `size`."""
        return self._maps.depth(size)

    def forward(self, image: Tensor) -> Tensor:
        """(..., H, W) or (..., D, H, W) to coefficients of the same shape."""
        return self._transform("image", image, transpose=False)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        """The transpose, which is also the inverse."""
        return self._transform("coefficients", coefficients, transpose=True)

    def _transform(self, name: str, value: Tensor, transpose: bool) -> Tensor:
        value = checks.real_tensor(name, value, self._maps.dims)
        check_values(name, value)
        return self._maps.apply(value, transpose)

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}, dims={self.dims}"
