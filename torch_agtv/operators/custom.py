"""Any linear map, given as callables."""

import functools
import itertools
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_agtv import checks
from torch_agtv.geometry import AnyGeometry, Size, as_shape
from torch_agtv.operators import probing
from torch_agtv.operators.fbp import WINDOWS, windowed
from torch_agtv.operators.linear import LinearMap
from torch_agtv.operators.maps import filtered_backprojection
from torch_agtv.operators.probing import TOLERANCE, Map
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.shapes import as_image, as_sinogram
from torch_agtv.warnings import GeometryWarning, warn

_SMOOTHING_STEPS = 50
_SMOOTHNESS = 0.1  # the weight of the gradient, over that of a typical pixel's data


def _called(function: Map, x: Tensor) -> Tensor:
    result = function(x)
    if not isinstance(result, Tensor):
        result = torch.as_tensor(result, device=x.device)
    if result.is_complex():
        raise TypeError("the operator's result is complex; return torch.view_as_real of it")
    return result.to(x.dtype)


def _transpose(function: Map, size: tuple[int, ...], y: Tensor, keep: bool = False) -> Tensor:
    """By autograd, for a batch; with `keep`, the result can be differentiated."""
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(len(y), *size, dtype=y.dtype, device=y.device, requires_grad=True)
        return torch.autograd.grad(_called(function, x), x, y, create_graph=keep)[0]


class _Callables(LinearMap):
    """Makes each callable the other's gradient."""

    def __init__(self, forward: Map, adjoint: Map, *sizes: tuple[int, ...]) -> None:
        self.functions, (self.domain, self.range) = (forward, adjoint), sizes

    @property
    def recipe(self) -> "_Callables":
        return self

    def compute(self, batch: Tensor, transpose: bool) -> Tensor:
        # A copy, since a callable may return its input, or a buffer that it will use again.
        return _called(self.functions[transpose], batch.detach()).clone()


class Operator(BaseOperator):
    """A linear map of your own, for `AGTVReconstructor`. It is checked as it is built.

    Data may have any unit, and images then have that unit over the map's.

    Args:
        forward: (..., *image_size) to (..., *sinogram_size), which may be any size. It may leave
            torch, and return an array. If it is a module, its parameters become this one's.
        adjoint: The transpose. If None, autograd supplies it.
        image_size: An int, (H, W) or (D, H, W).
        geometry: The scan that the map resembles, up to a factor. It lets the solver choose its
            weights and converge quickly. Without one, give the solver `lam` and `gamma`.
        fbp: An approximate inverse. By default the geometry's FBP, or else a smooth fit.

    Examples:
        >>> import torch
        >>> from torch_agtv import AGTVReconstructor, Operator, simulate
        >>> mask = torch.rand(32, 32) < 0.5
        >>> holes = Operator(lambda x: mask * x, image_size=32)
        >>> AGTVReconstructor(holes, lam=0, gamma=0.02)(holes(simulate.torso(32))).shape
        torch.Size([32, 32])
    """

    def __init__(
        self,
        forward: Map,
        adjoint: Map | None = None,
        *,
        image_size: Size,
        geometry: AnyGeometry | None = None,
        fbp: Map | None = None,
    ) -> None:
        super().__init__()
        for name, function in (("forward", forward), ("adjoint", adjoint), ("fbp", fbp)):
            if not callable(function) and (function is not None or name == "forward"):
                raise TypeError(f"{name} is a {type(function).__name__}; pass a function")
        if geometry is not None and not isinstance(geometry, AnyGeometry):
            raise TypeError(
                f"geometry is a {type(geometry).__name__}; pass radon.geometry, or with one for "
                "each sample use radon.followed_by"
            )
        self.function, self.transpose, self.inverse = forward, adjoint, fbp
        self.image_size, self.geometry = as_shape(image_size), geometry
        with torch.inference_mode(False), torch.no_grad():
            x, mapped = self.first_call()
            self.sinogram_size = tuple(mapped.shape[1:])
            with torch.autocast(x.device.type, enabled=False):
                self._check_linear(x, mapped)
                self._differentiable = self._check_adjoint(x, mapped)
                self._check_geometry(x)

    def forward(self, image: Tensor) -> Tensor:
        return self._mapped(as_image("image", image, self.image_size), transpose=False)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return self._mapped(as_sinogram(sinogram, self.sinogram_size), transpose=True)

    def fbp(self, sinogram: Tensor, filter: str = "ramp") -> Tensor:
        """The approximate inverse. `filter` is as for `Radon.fbp`, and needs a geometry."""
        checks.one_of("filter", filter, WINDOWS)
        sinogram, geometry = as_sinogram(sinogram, self.sinogram_size), self.geometry
        if self.inverse is not None:
            smooth = sinogram if geometry is None else windowed(sinogram, filter)
            return as_image("fbp's result", _called(self.inverse, smooth), self.image_size)
        if geometry is None:
            return smooth_fit(self, sinogram)
        gain = probing.gain(self, geometry, sinogram)
        return filtered_backprojection(geometry, "auto", filter).apply(sinogram) / gain

    def extra_repr(self) -> str:
        return f"{self.image_size} to {self.sinogram_size}, geometry={self.geometry}"

    def _mapped(self, x: Tensor, transpose: bool) -> Tensor:
        derived = functools.partial(_transpose, self.function, self.image_size)
        functions = self.function, derived if self.transpose is None else self.transpose
        sizes = self.image_size, self.sinogram_size
        given, made = sizes[::-1] if transpose else sizes
        function, direct = functions[transpose], self._differentiable[transpose]
        if transpose and self.transpose is None and self._learns(x):
            function, direct = functools.partial(derived, keep=True), True
        if direct and x.numel():
            return _called(function, x.reshape(-1, *given)).reshape(*x.shape[: -len(given)], *made)
        opaque: Any = _Callables(*functions, *sizes).apply
        return (torch.compiler.disable(opaque) if torch.compiler.is_compiling() else opaque)(
            x, transpose
        )

    def _learns(self, like: Tensor) -> bool:
        """Whether the map holds a tensor that wants a gradient."""
        if not torch.is_grad_enabled():
            return False
        zeros = torch.zeros(1, *self.image_size, dtype=like.dtype, device=like.device)
        return _called(self.function, zeros).requires_grad

    def first_call(self) -> tuple[Tensor, Tensor]:
        """Three images and their data, in the first dtype and device that `forward` takes."""
        own = [each.device for each in itertools.chain(self.parameters(), self.buffers())]
        devices: list[Any] = [*own[:1], torch.get_default_device(), "cpu"]
        devices += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()
        errors = []
        for device, dtype in itertools.product(devices, (torch.float32, torch.float64)):
            try:
                x = probing.noise((3, *self.image_size), torch.empty(0, device=device, dtype=dtype))
                x[2] = 3 * x[0] - 2 * x[1]
                return x, _called(self.function, x.clone()).clone()
            except Exception as error:
                errors.append(error)
        raise ValueError(
            f"forward fails on a batch of shape {(3, *self.image_size)} ({errors[0]}); it must "
            "take leading batch dimensions before image_size"
        ) from errors[0]

    def _check_linear(self, x: Tensor, mapped: Tensor) -> None:
        if mapped.ndim < 2 or len(mapped) != len(x):
            raise ValueError(
                f"forward turns shape {tuple(x.shape)} into {tuple(mapped.shape)}; it must keep "
                "the leading batch dimensions"
            )
        # The offset of an affine map cancels in the first test, and shows in the second.
        misses = (
            mapped[2] - 3 * mapped[0] + 2 * mapped[1],
            mapped[0] + _called(self.function, -x[:1])[0],
        )
        miss = max(float(each.norm() / mapped[0].norm()) for each in misses)
        if not (miss < TOLERANCE and mapped.isfinite().all()):
            raise ValueError(
                f"forward is not linear: it misses a weighted sum of random images by {miss:.1%}, "
                "or gives zeros or NaN. Take out any offset, clamp, exponential or noise, and "
                "treat each sample of a batch alone"
            )

    def _check_adjoint(self, x: Tensor, mapped: Tensor) -> tuple[bool, bool]:
        """Returns whether autograd itself can differentiate `forward`, and `adjoint`."""
        follows = _autograd_follows(self.function, x, mapped)
        if self.transpose is None:
            if not follows:
                raise ValueError(
                    "autograd cannot supply the adjoint, since forward leaves torch or has a wrong "
                    "gradient; pass adjoint= too"
                )
            return True, False
        adjoint = functools.partial(_called, self.transpose)
        back = adjoint(mapped.clone())
        if back.shape != x.shape:
            raise ValueError(
                f"adjoint turns shape {tuple(mapped.shape)} into {tuple(back.shape)}, but must "
                f"give {tuple(x.shape)}"
            )
        if not (miss := float(probing.dot_test(x, mapped, adjoint))) < TOLERANCE:
            factor = float(mapped.square().sum() / (x * adjoint(mapped.clone())).sum())
            raise ValueError(
                f"adjoint fails the dot test: <Ax, y> and <x, adjoint(y)> differ by {miss:.1%} "
                f"(for y = Ax their ratio is {factor:.4g}). Pass the exact transpose, not an "
                "inverse or an unmatched backprojector; or none, and autograd supplies it"
            )
        both = follows, _autograd_follows(self.transpose, mapped, adjoint(mapped.clone()))
        with torch.enable_grad():
            if not all(both) and self._learns(x):
                raise ValueError(
                    "the operator holds a tensor that wants a gradient, but autograd cannot follow "
                    "all of forward and adjoint; detach that tensor, or write both in torch"
                )
        return both

    def _check_geometry(self, like: Tensor) -> None:
        if (geometry := self.geometry) is None:
            return
        sizes = self.image_size, self.sinogram_size
        if sizes != (geometry.image_size, geometry.sinogram_size):
            raise ValueError(
                f"the operator maps {sizes[0]} to {sizes[1]}, but the geometry "
                f"{geometry.image_size} to {geometry.sinogram_size}; put views first and bins "
                "last, or give no geometry"
            )
        if self.inverse is None and not probing.resembles(self, geometry, like):
            warn(
                "the operator does not resemble its geometry, whose FBP will be a poor start; "
                "check the angles' sign and origin and the image's orientation, or pass fbp=",
                GeometryWarning,
            )


def smooth_fit(operator: BaseOperator, sinogram: Tensor) -> Tensor:
    """Accelerated descent on ‖Ax - b‖² + ε‖∇x‖², which fills in what the data miss."""
    axes = range(-len(operator.image_size), 0)
    with torch.no_grad():
        probe = probing.noise(operator.image_size, sinogram)
        probe = probe.expand(*operator.batch_shape, *probe.shape)
        weight = _SMOOTHNESS * probing.rounded(float(operator(probe).norm() / probe.norm()) ** 2)
        norm = probing.largest_eigenvalue(lambda x: operator.adjoint(operator(x)), probe)
    step, target = 1 / (norm + 4 * len(axes) * weight), operator.adjoint(sinogram)
    image = ahead = torch.zeros_like(target)
    for i in range(_SMOOTHING_STEPS):
        slope = operator.adjoint(operator(ahead)) - target
        for axis in axes:
            first, last = ahead.narrow(axis, 0, 1), ahead.narrow(axis, -1, 1)
            slope = slope - weight * ahead.diff(2, axis, first, last)
        image, before = ahead - step * slope, image
        ahead = image + i / (i + 3) * (image - before)
    return image


def _autograd_follows(function: Map, x: Tensor, mapped: Tensor) -> bool:
    derived = functools.partial(_transpose, function, tuple(x.shape[1:]))
    try:
        with warnings.catch_warnings(action="ignore"):
            return bool(probing.dot_test(x, mapped, derived) < TOLERANCE)
    except Exception:  # whatever another library raises when it meets a tensor with a gradient
        return False
