"""The reconstructor as a layer."""

import copy
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_agtv import checks, migration, torch_internals
from torch_agtv.graph.graph import Graph
from torch_agtv.graph.options import GraphOptions
from torch_agtv.graph.search import check_neighbours
from torch_agtv.operators.protocol import as_module, as_operator
from torch_agtv.operators.wavelet import WaveletTransform
from torch_agtv.solver import data_terms
from torch_agtv.solver.automatic.constants import (
    CHANNEL_NAMES,
    NAMES,
    Limits,
    Names,
    arranged,
    default_constants,
)
from torch_agtv.solver.automatic.levels import Levels, Measured, measure
from torch_agtv.solver.channels import Relation, equalised, related
from torch_agtv.solver.inputs import Batch, Keywords
from torch_agtv.solver.learning import saving
from torch_agtv.solver.learning.corrector import Corrector
from torch_agtv.solver.learning.differentiation import GRADIENTS
from torch_agtv.solver.learning.network import GraphNet
from torch_agtv.solver.learning.weights import Weight, Weights
from torch_agtv.solver.options import IterationOptions, LearnOptions
from torch_agtv.solver.reconstruction import reconstruct
from torch_agtv.solver.result import Callback, History, Result
from torch_agtv.solver.system import System

_WAVELET_LEVELS = 3
_SAVED = (
    "strength",
    "nonnegative",
    "noise_weights",
    "graph",
    "iterations",
    "recompute",
    "learnable",
    "gradient",
    "channels",
)
_PRIVATE_PARTS: dict[str, Any] = {"weights": Weights, "graph_net": GraphNet}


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


class AGTVReconstructor(torch_internals.AdaptsToState):
    """Minimises ‖Ax - b‖² + λ‖Φ*x‖₁ + γ‖∇_G x‖₁, rebuilding the graph G as x improves.

    The call takes sinograms, (..., views, bins) or (..., views, rows, bins), of line integrals. It
    gives images, (..., H, W) or (..., D, H, W), per the geometry's unit of length.

    `docs/explanation/method.md` says how the default differs from the paper, which `paper` follows.

    Args:
        radon: A `Radon`, an `Operator` or another `BaseOperator`; a module with their `adjoint`,
            `fbp` and `geometry`; or an object of `torch_agtv.compat.torch_radon`.
        lam: λ; chosen for each sample if None.
        gamma: γ; chosen for each sample if None.
        learnable: Make factors on λ and γ parameters; `LearnOptions` adds more.
        strength: The regularisation strength: scales the selected λ and γ. Above 1 is smoother.
        nonnegative: Keep the image at or above zero.
        noise_weights: Weigh each ray by its noise, as fitted from the sinogram.
        wavelet: A wavelet's name, for up to three levels, or a module like `WaveletTransform`.
        graph: How the graph is built.
        iterations: Which iteration runs, and for how long.
        graph_net: Makes the features and strengths of the edges; see `docs/how-to/training.md`.
        recompute: Redo iterations in backward in place of storing them: the same gradient, in a
            fraction of the memory.
        data_term: "l2"; "huber", for outlying rays; "poisson", for counts; or your own, as in
            `docs/how-to/data-terms.md`.
        gradient: "unrolled" follows every iteration; "implicit" takes memory that does not grow
            with them; "exact" is for checks. See `docs/how-to/training.md`.
        channels: The last batch dimension holds one object's energies, elements or frames, which
            are solved together; see `docs/how-to/channels.md`.
        corrector: A `Corrector`, which then changes the solver's image as far as the data allow.

    Examples:
        >>> from torch_agtv import AGTVReconstructor, ParallelBeam, Radon, simulate
        >>> radon = Radon(ParallelBeam(32, 20))
        >>> sinogram = simulate.gaussian_noise(radon(simulate.torso(32)), 0.02)
        >>> model = AGTVReconstructor(radon, learnable=True)
        >>> image = model(sinogram)
        >>> image.shape, image.requires_grad
        (torch.Size([32, 32]), True)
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
        wavelet: str | nn.Module = "haar",
        graph: GraphOptions = GraphOptions(),
        iterations: IterationOptions = IterationOptions(),
        graph_net: nn.Module | None = None,
        recompute: bool = False,
        data_term: Any = "l2",
        gradient: str = "unrolled",
        channels: bool = False,
        corrector: Corrector | None = None,
    ) -> None:
        super().__init__()
        if not (isinstance(wavelet, str) or hasattr(wavelet, "adjoint")):
            raise TypeError(
                f"wavelet is a {type(wavelet).__name__}; pass a name or a WaveletTransform"
            )
        _expect("graph", graph, GraphOptions, "GraphOptions(...); a fixed Graph goes to the call")
        _expect("iterations", iterations, IterationOptions, "IterationOptions(outer=, inner=)")
        if nonnegative and iterations.method == "paper":
            raise ValueError("Algorithm 1 has no constraints; pass nonnegative=False")
        if graph_net is not None and graph.penalty != "adaptive":
            raise ValueError("graph_net needs GraphOptions(penalty='adaptive')")
        checks.one_of("gradient", gradient, GRADIENTS)
        if not data_terms.choose(data_term).is_smooth and iterations.method == "paper":
            raise ValueError("Algorithm 1 takes the data terms 'l2' and 'huber'; use the default")
        if channels and iterations.method == "paper":
            raise ValueError("Algorithm 1 knows no channels; use the default method")
        if corrector is not None:
            _expect("corrector", corrector, Corrector, "a Corrector, or None")
        self.data_term, self.gradient = data_term, gradient
        self.strength = checks.positive("strength", strength, or_zero=True)
        self.nonnegative, self.noise_weights = bool(nonnegative), bool(noise_weights)
        self.graph, self.iterations, self.recompute = graph, iterations, bool(recompute)
        self.fixed_graph: Graph | None = None
        self._wavelet_name = wavelet if isinstance(wavelet, str) else None
        self._take(radon)
        if isinstance(wavelet, nn.Module):
            self.wavelet = wavelet
        self.learnable = learnable if isinstance(learnable, LearnOptions) else None
        self.learnable = self.learnable or (LearnOptions() if learnable else None)
        self.weights = Weights(lam, gamma, self.learnable, iterations.outer)
        self.graph_net, self.corrector = graph_net, corrector
        self.rule: Tensor
        self.channel_rule: Tensor
        constants = default_constants()
        self.limits = constants.limits
        self.channels = bool(channels)
        for table in self._tables:
            self.register_buffer(table, getattr(constants, table))

    @property
    def _tables(self) -> dict[str, Names]:
        return NAMES | CHANNEL_NAMES if self.channels else NAMES

    def _take(self, radon: Any) -> None:
        self.radon = as_module(radon)
        check_neighbours(self.graph.k, self.image_size, self.graph.window)
        if (name := self._wavelet_name) is not None:
            levels = min(_WAVELET_LEVELS, WaveletTransform(name).depth(self.image_size))
            named = getattr(self.radon, "backend", None)
            backend = str(named) if named in ("torch", "triton") else "auto"
            self.wavelet = WaveletTransform(
                name, levels, backend=backend, dims=len(self.image_size)
            )

    def on(self, radon: Any) -> Self:
        """This model for another scan. The two share their parameters."""
        if torch.compiler.is_dynamo_compiling():  # which cannot follow a module's copy
            return torch.compiler.disable(self.on)(radon)
        twin = copy.copy(self)
        twin._take(radon)
        return twin

    @classmethod
    def paper(cls, radon: Any, lam: Weight = 0.5, gamma: Weight = 1.0, **options: Any) -> Self:
        """Algorithm 1 on Eq. 1, with the paper's settings; `options` go to the constructor."""
        return cls(radon, lam, gamma, **paper_settings() | options)

    @classmethod
    def pretrained(cls, radon: Any, **options: Any) -> Self:
        """The shipped model: one network makes its graph, and another corrects its image.

        Both are frozen: call `requires_grad_()` on the model, or on its `corrector`, to tune them.
        `corrector=None` leaves the minimiser on the learned graph. See `docs/how-to/pretrained.md`.
        """
        with resources.files(saving.__package__).joinpath("pretrained.pt").open("rb") as file:
            state = torch.load(file, weights_only=True)
        model = cls.from_state_dict(radon, state, **options)
        assert model.graph_net is not None
        model.graph_net.requires_grad_(False)
        if model.corrector is not None and "corrector" not in options:
            model.corrector.requires_grad_(False)
        return model

    @classmethod
    def from_state_dict(cls, radon: Any, state: Mapping[str, Any], **options: Any) -> Self:
        """Rebuild a saved model, for any geometry; `options` replace its saved arguments.

        A `graph_net`, wavelet or data term of your own must be among the options.
        """
        saved = saving.checked(state)
        for name in ("graph_net", "wavelet", "data_term"):
            if saved.get(name) == "own" and name not in options:
                raise ValueError(
                    f"the saved model has a module of its own; pass {name}=YourModule()"
                )
        if saved["graph_net"] == "shipped":
            saved["graph_net"] = GraphNet.like(state, "graph_net.")
        if "corrector" in options:  # which then keeps its own weights
            state = {k: v for k, v in state.items() if not k.startswith("corrector.")}
        elif saved.get("corrector"):
            saved["corrector"] = Corrector.like(saved["corrector"], state, "corrector.")
        if not isinstance(saved["wavelet"], str):
            saved["wavelet"] = WaveletTransform(**saved["wavelet"])
        for name in ("lam", "gamma"):
            if saved[name] is not None and f"weights.{name}" in state:
                saved[name] = state[f"weights.{name}"].detach().clone()
        saved["graph"] = GraphOptions(**saved["graph"])
        saved["iterations"] = IterationOptions(**saved["iterations"])
        saved["learnable"] = bool(saved["learnable"]) and LearnOptions(**saved["learnable"])
        saved.pop("constants", None)
        model = cls(radon, **saved | options)
        if not model.rule.is_meta:
            model._take_constants(state := dict(state), "", saving.decode(state["_extra_state"]))
            own = model.state_dict()
            model.load_state_dict(
                own | {k: v for k, v in state.items() if k in own and k[0] != "_"}
            )
        return model

    def get_extra_state(self) -> Tensor:
        network = {type(None): None, GraphNet: "shipped"}.get(type(self.graph_net), "own")
        wavelet: Any = self._wavelet_name or "own"
        if wavelet == "own" and type(self.wavelet) is WaveletTransform:
            wavelet = {
                "wavelet": self.wavelet.name,
                "levels": self.wavelet.levels,
                "dims": self.wavelet.dims,
            }
        return saving.encode(
            {name: getattr(self, name) for name in _SAVED}
            | {"lam": self.weights.lam, "gamma": self.weights.gamma}
            | {"data_term": self.data_term if isinstance(self.data_term, str) else "own"}
            | {"wavelet": wavelet, "graph_net": network, "constants": self._described_constants()}
            | {"corrector": None if self.corrector is None else self.corrector.sizes}
        )

    def set_extra_state(self, state: Any) -> None:
        """Take the saved λ, γ and strength, which the learned factors multiply."""
        saved = saving.decode(state)
        for name in ("lam", "gamma"):
            own = getattr(self.weights, name)
            if not (isinstance(own, nn.Parameter) or getattr(own, "requires_grad", False)):
                value = own if isinstance(saved[name], str) else saved[name]
                self.weights.assign(name, value, self.rule.device)
        self.strength = saved["strength"]

    def adapt_to_state(self, state: dict[str, Any], prefix: str) -> None:
        record = state.get(prefix + "_extra_state")
        self._take_constants(
            state, prefix, saved := {} if record is None else saving.decode(record)
        )
        if saved:
            self._take_corrector(saved.get("corrector"), state, prefix + "corrector.")
        if self.channels:  # a model that was saved without them has no such table
            state.setdefault(prefix + "channel_rule", self.channel_rule)
        for name in ("lam", "gamma"):  # a parameter of the saved model, and a constant here
            key = f"{prefix}weights.{name}"
            if key in state and not isinstance(getattr(self.weights, name), nn.Parameter):
                self.weights.assign(name, state.pop(key).detach().clone())

    def _take_corrector(self, sizes: Any, state: dict[str, Any], prefix: str) -> None:
        """The saved model's image needs one of its size, or none."""
        if sizes is None:
            self.corrector = None
        elif self.corrector is None or self.corrector.sizes != sizes:
            networks = [each for each in (self.corrector, self.graph_net) if each is not None]
            learns = any(p.requires_grad for each in networks for p in each.parameters())
            corrector = Corrector.like(sizes, state, prefix).to(self.rule.device, self.rule.dtype)
            self.corrector = corrector.requires_grad_(learns).train(self.training)

    def _described_constants(self) -> dict[str, Any]:
        return {"names": self._tables, "limits": self.limits._asdict()}

    def _take_constants(self, tables: dict[str, Any], prefix: str, saved: dict[str, Any]) -> None:
        """Take the saved limits, and bring the saved tables into this release's order."""
        if (described := saved.get("constants")) is None:
            described = migration.constants(tables, prefix, NAMES, default_constants().volume_rule)
        if described is not None:
            self.limits = Limits(**described["limits"])
            for table in (name for name in self._tables if prefix + name in tables):
                key = prefix + table
                tables[key] = arranged(tables[key], described["names"][table], self._tables[table])

    def __getstate__(self) -> dict[str, Any]:
        """Private parts go as their attributes, so that a pickle names public classes only."""
        state = super().__getstate__() | {"_format": migration.FORMAT, "limits": None}
        state[torch_internals.CHILDREN] = {
            name: part.__getstate__() if type(part) is _PRIVATE_PARTS.get(name) else part
            for name, part in state[torch_internals.CHILDREN].items()
        }
        return state | {"constants": self._described_constants()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = {"constants": state.pop("constants", None)}
        super().__setstate__(migration.reconstructor(state))
        self._take_constants(state[torch_internals.BUFFERS], "", saved)
        for name, kind in _PRIVATE_PARTS.items():
            if isinstance(attributes := state[torch_internals.CHILDREN].get(name), dict):
                part = kind.__new__(kind)
                part.__setstate__(attributes)
                setattr(self, name, part)

    @property
    def image_size(self) -> tuple[int, ...]:
        return as_operator(self.radon).image_size

    @property
    def lam(self) -> Weight:
        """λ with its learned factor, or None where it is chosen for each sample."""
        return self.weights.value("lam")

    @property
    def gamma(self) -> Weight:
        """γ with its learned factor, or None where it is chosen for each sample."""
        return self.weights.value("gamma")

    def forward(self, sinogram: Tensor, **given: Any) -> Tensor:
        """(..., views, bins) to (..., H, W), or (..., views, rows, bins) to (..., D, H, W).

        Keyword Args:
            lam: λ for this call: a number, or a tensor with a value for each sample.
            gamma: γ likewise, or with a value for each pixel, (..., H, W).
            ray_weights: Non-negative weights that broadcast to the sinogram; zero masks a ray.
            starved: A mask of the rays whose values are only lower bounds, as behind metal.
            support: A mask, (..., H, W), outside which the image is zero.
            ridge: Adds Σ ridge x² to the objective; shaped as `gamma` is.
            initial: The first image, in place of FBP.
            guide: The image that the graph is built from, in place of the iterate.
            graph: A `Graph` or `GraphGradient` to keep throughout, with Eq. 1's l1 over its edges.
            neighbours: A `Result`'s neighbours, to keep throughout; their weights still adapt.
            upper: The image is at most this, in its own units; shaped as `gamma` is.
            reference: (..., H, W), such as an earlier scan: the penalties act on x - reference.
            levels: From `levels` or `Levels.assumed`, to select the samples' parameters alike.
            relation: From `relation`, to join the channels as they were joined there.
        """
        return self._run(sinogram, given, None)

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
        history = History(callback, progress)
        return history.result(self._run(sinogram, given, history))

    def levels(self, sinogram: Tensor, ray_weights: Tensor | None = None) -> Levels:
        """The contrast, noise and extent of each sample, from which the settings are chosen."""
        batch, _, measured_by = self._measuring(sinogram, ray_weights)
        found = measured_by(None).levels
        return Levels.of({name: batch.restore(v.flatten()) for name, v in found.named().items()})

    @torch.no_grad()
    def relation(
        self, sinogram: Tensor, ray_weights: Tensor | None = None, levels: Levels | None = None
    ) -> Relation:
        """How the channels, which are the last batch dimension, would be joined."""
        batch, system, measured_by = self._measuring(sinogram, ray_weights)
        if (count := batch.channels) < 2:
            raise ValueError(f"a relation needs two channels or more, but there are {count}")
        measured = measured_by(equalised(measured_by(batch.levels(levels)).levels, count))
        return related(system, measured, count).relation

    def _measuring(
        self, sinogram: Tensor, ray_weights: Tensor | None
    ) -> tuple[Batch, System, Callable[[Levels | None], Measured]]:
        batch = Batch(as_operator(self.radon), sinogram, ray_weights)
        system = System(batch.operator, batch.sinograms, batch.ray_weights)
        (statistics := data_terms.choose(self.data_term)).check(batch.sinograms)
        arguments = system, batch.sinograms, self.limits.robustness
        return batch, system, lambda levels: measure(*arguments, levels, statistics)

    def _run(self, sinogram: Tensor, given: dict[str, Any], history: History | None) -> Tensor:
        # The search and the stopping tests depend on values, which no recorded graph can hold.
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(self._run)(sinogram, given, history)
        if torch.jit.is_tracing() or (isinstance(sinogram, Tensor) and _is_symbolic(sinogram)):
            raise RuntimeError(
                "AGTVReconstructor searches for neighbours by the data's values, so it cannot be "
                "traced, exported or run under vmap or on the meta device; call it on a real "
                "batch, eagerly or under torch.compile, and save it with torch.save"
            )
        for name in given:
            checks.one_of("a keyword", name, Keywords._fields)
        return reconstruct(
            self, sinogram, Keywords(graph=self.fixed_graph)._replace(**given), history
        )

    def extra_repr(self) -> str:
        return f"lam={self.lam}, gamma={self.gamma}, strength={self.strength}"


def _is_symbolic(tensor: Tensor) -> bool:
    return tensor.is_meta or torch_internals.is_batched(tensor) or torch.compiler.is_compiling()
