"""One call of the reconstructor: poses its problem in the solver's units, and runs the loop."""

import copy
import functools
import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torch_agtv import checks
from torch_agtv.graph.builder import GraphBuilder, fixed_gradient
from torch_agtv.operators.linear import transformed
from torch_agtv.operators.protocol import as_operator
from torch_agtv.solver import channels, data_terms
from torch_agtv.solver.automatic.budget import briskness, budget, head_start, in_step, quickened
from torch_agtv.solver.automatic.constants import Constants
from torch_agtv.solver.automatic.levels import Levels, Measured, measure, warn_if_signed
from torch_agtv.solver.automatic.rule import Rule
from torch_agtv.solver.correction import Solved, corrected
from torch_agtv.solver.data_terms.censored import Censored
from torch_agtv.solver.inputs import Batch, Keywords, Units
from torch_agtv.solver.iterations import METHODS
from torch_agtv.solver.learning.differentiation import Differentiation, Runner
from torch_agtv.solver.learning.network import GraphNet
from torch_agtv.solver.loop import Posed, Solver
from torch_agtv.solver.memory import may_pack, memory_needed
from torch_agtv.solver.motion import Motion, Moving, motion_of
from torch_agtv.solver.problem import Problem, Sparsity
from torch_agtv.solver.result import History
from torch_agtv.solver.samples import total
from torch_agtv.solver.system import System
from torch_agtv.torch_internals import tree_leaves, with_parameters

if TYPE_CHECKING:
    from torch_agtv.solver.module import AGTVReconstructor

_USUAL_CURVATURE = 1.4  # rays near the outline raise that mean even inside a uniform object


def reconstruct(
    model: "AGTVReconstructor", sinogram: Tensor, given: Keywords, history: History | None
) -> Tensor:
    batch = Batch(as_operator(model.radon), sinogram, given.ray_weights)
    if given.graph is None:
        batch.pad_long_objects()
    values = [sinogram, *tree_leaves(given), getattr(given.graph, "weights", None)]
    values += [getattr(given.levels, name, None) for name in Levels.NAMES]  # a leaf to torch 2.6
    values += [*model.parameters(), *model.buffers()]
    wanting = [each for each in values if getattr(each, "requires_grad", False)]
    if batch.count == 0:
        return _empty(batch, model.graph.k, wanting, history)
    like, size = batch.sinograms, (batch.count, *batch.image_size)
    packs = may_pack(model, batch.image_size, like.device) and not wanting  # if slices are alike
    needed = memory_needed(model, math.prod(size), like.numel(), like.element_size(), packs)
    cure = "use a smaller batch, bin the data, or let scans.reconstruct solve it in slabs"
    checks.fits_in_memory(f"reconstructing {checks.by(size)} pixels", needed, like.device, cure)
    with torch.autocast(sinogram.device.type, enabled=False):
        system = System(batch.operator, batch.sinograms, batch.ray_weights, model.limits.lean)
        wavelet = Sparsity.of(model.wavelet, batch.sinograms.new_empty(0, *batch.image_size))
        (choice := data_terms.choose(model.data_term)).check(batch.sinograms)
        learning = system.probe.learns, wavelet.learns, choice.learns(batch.sinograms)
        hidden = any(learning) or isinstance(given.graph, nn.Module)
        foreign = system.probe.is_opaque or not _is_repeatable(model)
        # If nothing can need a gradient, the iterations are free to work in place.
        tracked = bool(wanting) or hidden or foreign or transformed()
        with torch.set_grad_enabled(torch.is_grad_enabled() and tracked):
            how = Differentiation.of(model.gradient, model.recompute, hidden, _is_repeatable(model))
            posed = functools.partial(_Posed, model, system, wavelet, choice, batch, given, how)
            return _solved(posed, batch.channels if model.channels else 1, history)


def _solved(posed: Callable[[int], "_Posed"], count: int, history: History | None) -> Tensor:
    """Each object's `count` channels together, or alone if they are unrelated."""
    together = posed(count)
    if (joined := together.joined) is None or joined.all():
        return together.solve(history)
    if not joined.any():
        return posed(1).solve(history)
    images = together.solve(history), posed(1).solve(None)
    shape = *together.units.batch.shape[:-1], *[1] * together.start.ndim
    return torch.where(joined.to(images[0].device).view(shape), *images)


def _is_repeatable(model: "AGTVReconstructor") -> bool:
    """A user's network may draw random numbers, keep state or close over tensors."""
    return type(model.graph_net) in (GraphNet, type(None))


def _change(corrector: nn.Module, run: Runner, solved: Solved) -> Tensor:
    """With its tensors as arguments, so that backward may work it out again."""

    def call(parameters: dict[str, Tensor], inputs: dict[str, Any]) -> Tensor:
        return with_parameters(corrector, parameters)(solved._replace(**inputs))

    if run is operator.call or not (parameters := dict(corrector.named_parameters())):
        return corrector(solved)  # a replica of DataParallel has tensors in their place
    inputs = {name: getattr(solved, name) for name in ("planes", "conditions", "coupling")}
    return run(call, parameters, inputs)


def _measured(
    how: Differentiation,
    system: System,
    batch: Batch,
    robustness: float,
    choice: data_terms.Choice,
    shared: Levels | None,
) -> Measured:
    """`measure`, whose tape of a hundred sinograms an implicit gradient does without."""

    def flat(sinograms: Tensor, given: dict[str, Tensor] | None) -> Any:
        found = measure(system, sinograms, robustness, Levels.of(given) if given else None, choice)
        return found._replace(levels=found.levels.named())  # type: ignore[arg-type]

    # It reads the rays' weights from the system, where recomputing would not reach them.
    run = operator.call if getattr(batch.ray_weights, "requires_grad", False) else how.run_round
    found = run(flat, batch.sinograms, None if shared is None else shared.named())
    return found._replace(levels=Levels.of(found.levels))


class _Posed:
    """Images are in units of their contrast, and lengths in pixels."""

    def __init__(
        self,
        model: "AGTVReconstructor",
        system: System,
        wavelet: Sparsity,
        choice: data_terms.Choice,
        batch: Batch,
        given: Keywords,
        how: Differentiation,
        count: int,
    ) -> None:
        self.how = how
        self.model, self.given, paper = model, given, model.iterations.method == "paper"
        for name in ("support", "upper", "ridge", "reference"):
            if paper and getattr(given, name) is not None:
                raise ValueError(
                    f"Algorithm 1 has no constraints, ridge or reference; use the default method "
                    f"with {name}"
                )
        lam = model.weights.lam if given.lam is None else given.lam
        gamma = model.weights.gamma if given.gamma is None else given.gamma
        known = system.is_scan
        if not known and (lam is None or gamma is None):
            raise ValueError(
                "lam and gamma can be chosen only for a known scan; give both, or give the "
                "Operator the geometry that it resembles"
            )
        sparse = not (isinstance(lam, int | float) and lam == 0 and model.weights.log_lam is None)
        lam = None if lam is None else batch.weight("lam", lam)
        gamma = None if gamma is None else batch.weight("gamma", gamma, per_pixel=True)

        constants, shared = Constants.of(model, batch.sinograms), batch.levels(given.levels)
        measured_by = functools.partial(
            _measured, how, system, batch, constants.limits.robustness, choice
        )
        measured, self.count = measured_by(shared), count
        if self.count > 1:
            measured = measured_by(channels.equalised(measured.levels, self.count))

        levels, presence = measured.levels, system.presence
        self.given_mean = 1.0 if presence is None else presence.mean
        unit = system.pixel_size * self.given_mean
        if gamma is not None and not known and shared is None:  # γ is all that tells the noise
            mean_gamma = total(gamma) / gamma[0].numel() / unit
            levels = levels._replace(noise=mean_gamma / math.sqrt(system.sampling.rays_per_pixel))
        if model.nonnegative:
            warn_if_signed(system, measured)
        self.rule = rule = Rule(constants, system.sampling, levels, measured.density)
        self.measured: Any = measured if count > 1 else None  # only channels look at it again
        related = self._related(system, measured, given.relation)
        self.joined = related.relation.joined if related and constants.limits.parting else None

        by_noise = rule.ray_weights(measured.variances) if known and model.noise_weights else None
        if by_noise is not None and related and constants.limits.sparse_counts:
            by_noise = by_noise ** channels.trust_in_weights(measured)
        fitted = choice.fitted(measured, rule.ray_noise, by_noise)
        weights = fitted.weights if presence is None else presence.weights * fitted.weights
        self.units = units = Units(
            batch,
            image=levels.contrast / system.pixel_size,
            weight=levels.contrast * unit * fitted.scale,
            upper=batch.upper(given.upper, model.nonnegative),
        )
        self._lam, self._gamma = (
            None if each is None else channels.pooled(each / units.weight, self.count)
            for each in (lam, gamma)
        )  # a component has a share of every channel, and so takes their mean
        self._pull = None
        if fitted.curvature is not None:  # where rays weigh more, their noise pulls harder too
            excess = system.mean_over_rays(fitted.curvature) / _USUAL_CURVATURE
            self._pull = channels.pooled(excess, self.count).clamp(min=1).sqrt()
        support = batch.image("support", given.support)
        ridge = None if given.ridge is None else batch.weight("ridge", given.ridge, per_pixel=True)
        reference = batch.reference(given.reference)
        starved = batch.rays("starved", given.starved)
        self.problem = Problem(
            system=system,
            data=measured.data,
            filled=measured.filled,
            weights=weights,
            wavelet=wavelet if sparse else None,
            **self._penalties(),
            nonnegative=model.nonnegative,
            support=None if support is None else support != 0,
            ridge=None if ridge is None else ridge * (units.image / units.weight),
            density=measured.density,
            term=fitted.term if starved is None else Censored(fitted.term, starved != 0),
            upper=units.normalised_upper(),
            reference=None if reference is None else reference / units.image,
            channels=related and related.channels,
        )
        start = units.normalised("initial", given.initial)
        if start is None and paper:
            start = system.fbp(measured.filled)
        elif start is None:
            start = related.start(rule.steady["smoothing"]) if related else measured.fbp
            if (known_part := self.problem.reference) is not None:  # which then leaves no streaks
                start = start + known_part - system.fbp(system.project(known_part), "hann")
            start = self.problem.feasible(start)
        self.start = start
        self.keeps_total = choice.keeps_total and gamma is None and reference is None
        is_alone = self.count == 1 and system.is_scan and system.is_preconditioned
        self.brisk = briskness(model.iterations, model.graph, rule) if is_alone else None
        self.head_start = head_start(model.iterations, model.graph, constants.limits)

    def _related(
        self, system: System, measured: Measured, given: channels.Relation | None = None
    ) -> channels.Related | None:
        """From here on, the rule gives the settings of the channels' components."""
        if self.count == 1:
            return None
        related = channels.related(system, measured, self.count, given)
        named = related.relation.descriptors.items()
        self.rule.describe({name: each.reshape(measured.noise.shape) for name, each in named})
        return related

    def _penalties(self) -> dict[str, Any]:
        lam, gamma = (each * self.model.strength for each in (self.rule.lam, self.rule.gamma))
        gamma = gamma if self._pull is None else gamma * self._pull
        return {
            "lam": lam if self._lam is None else self._lam,
            "gamma": gamma if self._gamma is None else self._gamma,
        }

    def pose(self, outer: int) -> Posed:
        def learned(name: str, base: Any) -> Any:
            factor = self.model.weights.factor(name, outer)
            return base if factor is None else base * factor.to(self.start)

        lam, gamma = learned("lam", self.problem.lam), learned("gamma", self.problem.gamma)
        width, options = learned("width", self.model.graph.width), self.model.iterations
        graph_scales, steps = self.rule.scales(outer + self.head_start, width)
        steps = steps if self.brisk is None else quickened(steps, self.brisk)
        if (options.step, options.graph_step) != (1, 1):
            far, local = (options.graph_step * each for each in (steps.far_step, steps.local_step))
            steps = steps._replace(step=options.step * steps.step, far_step=far, local_step=local)
        return self.problem._replace(lam=lam, gamma=gamma), graph_scales, steps

    def solve(self, history: History | None) -> Tensor:
        problem, units, model = self.problem, self.units, self.model
        options = model.iterations
        noise, limits = self.rule.image_noise, self.rule.constants.limits
        allowed = budget(options, problem.system, noise, limits, self.brisk)
        if self.count > 1:
            allowed = in_step(allowed, problem.together)
        if history is not None:
            ray_weights = (problem.weights * self.given_mean).expand_as(problem.data)
            history.begin(units, ray_weights, allowed.outer, options.tolerance)
        how = self.how.for_graphs(allowed.outer)
        solver = Solver(self.pose, METHODS[options.method], allowed, how, history)
        try:
            image = self._image(solver)
            if self._may_move() and (stilled := self._stilled(image)) is not None:
                posed, motion = stilled
                other = posed._image(solver._replace(pose=posed.pose, watch=None))
                image = problem.feasible(image.lerp(motion.moved(other), motion.share))
            image = units.restore(problem.with_total(image) if self.keeps_total else image)
            checks.all_finite("image", image)
        except checks.NotFinite:
            raise FloatingPointError(
                f"the image does not fit in {units.batch.dtype}: the data, lam, gamma or a "
                "parameter is extreme or NaN; rescale them, or use float64"
            ) from None
        return image

    def _image(self, solver: Solver) -> Tensor:
        model, how = self.model, solver.differentiation
        repeats = _is_repeatable(model) and (model.recompute or how.implicit)
        image = solver.solve(self.start, self._builder(how.run, repeats))
        if model.corrector is None:
            return image
        if self.problem.system.is_scan:  # or the corrector would be told a made-up one
            problem, *_ = self.pose(solver.budget.outer - 1)
            change = functools.partial(_change, model.corrector, how.run)
            image = corrected(Solved.of(problem, self.units, image, self.rule), change)
        # Slices use only some of its weights, and DistributedDataParallel expects all of them.
        wanting = [each for each in model.corrector.parameters() if each.requires_grad]
        return image + 0 * sum(each.sum() for each in wanting) if wanting else image

    def _may_move(self) -> bool:
        """Not if the caller has said where the edges are."""
        given, limits = self.given, self.rule.constants.limits
        fixed = given.graph, given.neighbours, given.guide, given.reference
        is_free = self.model.iterations.method != "paper" and all(each is None for each in fixed)
        return self.count > 1 and limits.motion and is_free

    def _stilled(self, image: Tensor) -> tuple["_Posed", Motion] | None:
        """The same problem for frames that stand still, if those of `image` move."""
        problem = self.problem
        with torch.no_grad():
            lacking = problem.system.fbp(
                self.measured.filled - problem.system.project(image), "hann"
            )
            if (motion := motion_of((image + lacking).detach(), self.count)) is None:
                return None
        posed, system = copy.copy(self), Moving(problem.system, motion)
        posed.rule = copy.copy(self.rule)
        related = posed._related(
            system, self.measured._replace(fbp=motion.stilled(self.measured.fbp))
        )
        if (support := problem.support) is not None:
            support = motion.stilled(support.to(image).expand_as(image)) > 0.5
        posed.problem = problem._replace(
            system=system,
            support=support,
            channels=related and related.channels,
            **posed._penalties(),
        )
        posed.start = posed.problem.feasible(motion.stilled(image))
        return posed, motion

    def _builder(self, run: Runner, repeats: bool) -> GraphBuilder:
        given, batch, backend = self.given, self.units.batch, self.problem.system.backend
        network, graph = self.model.graph_net, batch.graph(given.graph)
        guide = self.units.normalised("guide", given.guide)
        if guide is not None and self.count > 1:  # one may serve channels of any units
            guide = guide * (total(guide * self.start) / (total(guide.square()) + 1e-30)).detach()
        return GraphBuilder(
            self.model.graph,
            backend,
            run,
            network,
            dict(network.named_parameters()) if network is not None and repeats else None,
            None if guide is None else self.problem.components(guide),
            batch.neighbours(given.neighbours),
            () if graph is None else (fixed_gradient(graph, self.start, backend),),
            self.count,
            may_pack(self.model, self.start.shape[1:], self.start.device),
        )


def _empty(batch: Batch, k: int, wanting: list[Any], history: History | None) -> Tensor:
    """Linked to all that wants a gradient, as DistributedDataParallel expects."""
    none = batch.sinograms.new_empty(0)
    none = sum((each.sum().to(none) for each in wanting), none)
    units = Units(batch, none, none)
    if history is not None:
        history.begin(units, batch.sinograms, 0, None)
        history.last = [
            *[none] * 5,
            none.new_empty(0, k, *batch.image_size, dtype=torch.int32),
            none > 0,
        ]
    return batch.restore(none.view(0, *batch.image_size)).to(batch.dtype)
