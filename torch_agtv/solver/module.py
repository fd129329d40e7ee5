"""The reconstructor as a layer."""

import dataclasses
from collections.abc import Mapping
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.graph.search import check_neighbours
from torch_agtv.operators.linear import transformed
from torch_agtv.operators.radon import as_radon
from torch_agtv.operators.wavelet import WaveletTransform
from torch_agtv.solver import saving
from torch_agtv.solver.inputs import Batch
from torch_agtv.solver.job import Callback, Given, Job, Method
from torch_agtv.solver.levels import Levels, measure
from torch_agtv.solver.network import GraphNet
from torch_agtv.solver.options import GraphOptions, IterationOptions, LearnOptions
from torch_agtv.solver.result import Result
from torch_agtv.solver.rule import default_table
from torch_agtv.solver.system import System, system_for
from torch_agtv.solver.weights import Weight, Weights

_WAVELET_LEVELS = 3


def _expect(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} is a {type(value).__name__}; pass {example}")


def paper_settings() -> dict[str, Any]:
    """The constructor's options for Algorithm 1 on Eq. 1."""
    return {
        "nonnegative": False,
        "noise_weights": False,
        "wavelet": "db4",
        "graph": GraphOptions.paper(),
        "iterations": IterationOptions.paper(),
    }


class AGTVReconstructor(nn.Module):
    """Minimises ‖Ax - b‖² + λ‖Φ*x‖₁ + γ‖∇_G x‖₁, rebuilding the graph G as x improves.

    `docs/method.md` says how the default differs from the paper, which `paper` follows.

    Args:
        radon: A `Radon`, or an object of `torch_agtv.compat.torch_radon`.
        lam: λ; chosen for each sample if None.
        gamma: γ; chosen for each sample if None.
        learnable: Make factors on λ and γ parameters; `LearnOptions` adds more.
        strength: Scales the weights that are chosen automatically. Above 1 is smoother.
        nonnegative: Keep the image at or above zero.
        noise_weights: Weigh each ray by its noise, as fitted from the sinogram.
        wavelet: A wavelet's name, for up to three levels, or a `WaveletTransform`.
        graph: How the graph is built.
        iterations: Which iteration runs, and for how long.
        graph_net: Makes the features and strengths of the edges; see `docs/training.md`.
        recompute: Redo iterations in backward in place of storing them: the same gradient, in a
            fraction of the memory.
    """

    def __init__(
        self,
        radon: Any,
        lam: Weight = None,
        gamma: Weight = None,
        learnable: bool | LearnOptions = False,
        *,
        strength: float = 1.0,
        nonnegative: bool = True,
        noise_weights: bool = True,
        wavelet: str | WaveletTransform = "haar",
        graph: GraphOptions = GraphOptions(),
        iterations: IterationOptions = IterationOptions(),
        graph_net: nn.Module | None = None,
        recompute: bool = False,
    ) -> None:
        super().__init__()
        self.radon = as_radon(radon)
        _expect("graph", graph, GraphOptions, "GraphOptions(...); a fixed Graph goes to the call")
        _expect("iterations", iterations, IterationOptions, "IterationOptions(outer=, inner=)")
        size = self.radon.geometry.image_size
        check_neighbours(graph.k, size, graph.window)
        if nonnegative and iterations.method == "paper":
            raise ValueError("Algorithm 1 has no constraints; pass nonnegative=False")
        if graph_net is not None and graph.penalty != "adaptive":
            raise ValueError("graph_net needs GraphOptions(penalty='adaptive')")
        strength = checks.positive("strength", strength, or_zero=True)
        self._method = Method(
            strength, bool(nonnegative), bool(noise_weights), graph, iterations, bool(recompute)
        )
        self._wavelet_spec: Any = wavelet
        if isinstance(wavelet, WaveletTransform):
            self._wavelet_spec = wavelet._map.name, wavelet._map.levels
        else:
            levels = min(_WAVELET_LEVELS, WaveletTransform(wavelet)._map.depth(size))
            backend = "torch" if self.radon.backend == "torch" else "auto"
            wavelet = WaveletTransform(wavelet, levels, backend=backend)
        self.wavelet = wavelet
        self._learn = learnable if isinstance(learnable, LearnOptions) else None
        self._learn = self._learn or (LearnOptions() if learnable else None)
        self.weights = Weights(lam, gamma, self._learn, iterations.outer)
        self.graph_net = graph_net
        self.rule: Tensor
        self.register_buffer("rule", torch.tensor(default_table()))

    @classmethod
    def paper(cls, radon: Any, lam: Weight = 0.5, gamma: Weight = 1.0, **options: Any) -> Self:
        """Algorithm 1 on Eq. 1, with the paper's settings; `options` go to the constructor."""
        return cls(radon, lam, gamma, **paper_settings() | options)

    @classmethod
    def pretrained(cls, radon: Any, **options: Any) -> Self:
        """The shipped model, whose graph comes from a small network; see `docs/pretrained.md`.

        The network is frozen: call `requires_grad_()` to tune it.
        """
        with resources.files(__package__).joinpath("pretrained.pt").open("rb") as file:
            state = torch.load(file, weights_only=True)
        model = cls.from_state_dict(radon, state, **options)
        assert model.graph_net is not None
        model.graph_net.requires_grad_(False)
        return model

    @classmethod
    def from_state_dict(cls, radon: Any, state: Mapping[str, Any], **options: Any) -> Self:
        """Rebuild a saved model, for any geometry; `options` replace its saved arguments.

        A `graph_net` of your own must be among the options.
        """
        saved = saving.decode(state.get("_extra_state") if isinstance(state, Mapping) else None)
        network = saved.pop("graph_net")
        if network == "own" and "graph_net" not in options:
            raise ValueError("the saved model has its own network; pass graph_net=YourNetwork()")
        if network == "shipped":
            with torch.random.fork_rng(devices=[]):
                saved["graph_net"] = GraphNet()
        if not isinstance(saved["wavelet"], str):
            saved["wavelet"] = WaveletTransform(*saved["wavelet"])
        saved["graph"] = GraphOptions(**saved["graph"])
        saved["iterations"] = IterationOptions(**saved["iterations"])
        saved["learnable"] = bool(saved["learnable"]) and LearnOptions(**saved["learnable"])
        model = cls(radon, **saved | options)
        own = model.state_dict()
        model.load_state_dict(own | {k: v for k, v in state.items() if k in own and k[0] != "_"})
        return model

    def get_extra_state(self) -> Tensor:
        network = {type(None): None, GraphNet: "shipped"}.get(type(self.graph_net), "own")
        return saving.encode(
            vars(self._method)
            | {"lam": self.weights.lam, "gamma": self.weights.gamma, "learnable": self._learn}
            | {"wavelet": self._wavelet_spec, "graph_net": network}
        )

    def set_extra_state(self, state: Any) -> None:
        """Take the saved λ, γ and strength, which the learned factors multiply."""
        saved = saving.decode(state)
        for name in ("lam", "gamma"):
            own = getattr(self.weights, name)
            if not (isinstance(own, Tensor) and own.requires_grad):
                self.weights.assign(name, saved[name])
        self._method = dataclasses.replace(self._method, strength=saved["strength"])

    @property
    def lam(self) -> Weight:
        """λ with its learned factor, or None where it is chosen for each sample."""
        return self.weights.value("lam")

    @property
    def gamma(self) -> Weight:
        """γ with its learned factor, or None where it is chosen for each sample."""
        return self.weights.value("gamma")

    def forward(self, sinogram: Tensor, **given: Any) -> Tensor:
        """(..., views, bins) to (..., H, W).

        Keyword Args:
            lam: λ for this call: a number, or a tensor with a value for each sample.
            gamma: γ likewise, or with a value for each pixel, (..., H, W).
            ray_weights: Non-negative weights that broadcast to the sinogram; zero masks a ray.
            support: A mask, (..., H, W), outside which the image is zero.
            initial: The first image, in place of FBP.
            guide: The image that the graph is built from, in place of the iterate.
            graph: A `Graph` to keep throughout, with Eq. 1's l1 over its edges.
            neighbours: A `Result`'s neighbours, to keep throughout; their weights still adapt.
            levels: From `levels`, to make the automatic choices the same for every sample.
        """
        return self._run(sinogram, given, Job.image)

    def solve(
        self,
        sinogram: Tensor,
        *,
        callback: Callback | None = None,
        progress: bool = False,
        **given: Any,
    ) -> Result:
        """As `forward`, with the weights used and the history.

        `callback(image, record)` is called after each outer iteration; `progress` shows a bar.
        """
        return self._run(sinogram, given, lambda job: job.result(callback, progress))

    def levels(self, sinogram: Tensor, ray_weights: Tensor | None = None) -> Levels:
        """The contrast, noise and extent of each sample, from which the settings are chosen."""
        batch = Batch(self.radon.geometry, sinogram, ray_weights)
        found = measure(self._system(), batch.sinograms, batch.ray_weights).levels
        return Levels(*(batch.restore(each.flatten()) for each in found))

    def _system(self) -> System:
        return system_for(self.radon.geometry, self.radon.backend)

    def _run(self, sinogram: Tensor, given: dict[str, Any], finish: Any) -> Any:
        if torch.compiler.is_compiling():  # the search and the stopping tests depend on values
            return torch.compiler.disable(self._run)(sinogram, given, finish)
        for name in given:
            checks.one_of("a keyword", name, Given._fields)
        batch = Batch(self.radon.geometry, sinogram, given.get("ray_weights"))
        if batch.count == 0:
            return self._empty(batch, finish)
        tracked = torch.is_grad_enabled() and self._may_track(sinogram, given)
        with torch.autocast(sinogram.device.type, enabled=False), torch.set_grad_enabled(tracked):
            parts = self.weights, self.wavelet._map, self.graph_net, self.rule
            return finish(Job(self._system(), self._method, *parts, batch, Given(**given)))

    def _may_track(self, sinogram: Tensor, given: dict[str, Any]) -> bool:
        """If nothing can need a gradient, the iterations are free to work in place."""
        graph, levels = given.get("graph"), given.get("levels") or ()
        values = [sinogram, *given.values(), getattr(graph, "weights", None), *levels]
        values += [*self.parameters(), *self.buffers()]
        foreign = self.graph_net is not None and type(self.graph_net) is not GraphNet
        return foreign or transformed() or any(getattr(v, "requires_grad", False) for v in values)

    def _empty(self, batch: Batch, finish: Any) -> Tensor | Result:
        image = batch.restore(self.radon.adjoint(batch.sinograms)).to(batch.dtype)
        if finish is Job.image:
            return image
        none = image.new_empty(batch.shape)
        ends = image.new_empty(*batch.shape, self._method.graph.k, *batch.image_size).int()
        return Result(image, none, none, batch.restore(batch.sinograms), ends, (), none.bool())

    def extra_repr(self) -> str:
        return f"lam={self.lam}, gamma={self.gamma}, strength={self._method.strength}"
