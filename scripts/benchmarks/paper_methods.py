"""Every method of the paper's comparisons, with its own settings and tuned on the truth."""

from functools import partial
from typing import NamedTuple

from scripts.benchmarks.common import climb
from torch_agtv import AGTVReconstructor, GraphOptions, IterationOptions, baselines, metrics

OURS = "our default"
ALGORITHM_1 = "AGTV, Algorithm 1"


class Method(NamedTuple):
    build: object  # (radon, **settings) to a reconstructor
    stated: dict  # the paper's settings, or the defaults where it has none


def methods(quick, agtv_gamma=1.0):
    """By name. `quick` cuts every iteration count, for a smoke test."""

    def budget(outer, inner):
        return IterationOptions.paper(
            outer=min(outer, 2) if quick else outer, inner=5 if quick else inner
        )

    def algebraic(kind, **options):
        def build(radon, relaxation):
            return kind(radon, 3 if quick else 100, min(relaxation, 1.9), **options)

        return Method(build, {"relaxation": 0.25})

    def variational(kind, stated, outer, inner, **options):
        return Method(
            lambda r, **s: kind(r, iterations=budget(outer, inner), **s, **options), stated
        )

    def denoised(kind):
        def build(radon, strength):
            return baselines.DenoisedSinogram(kind(radon), strength=strength)

        return Method(build, {"strength": 1.0})

    graph = {"lam": 0.5, "gamma": 0.2}
    return {
        "FBP": Method(lambda r, cutoff: baselines.FBP(r, cutoff=min(cutoff, 1)), {"cutoff": 1.0}),
        "Kaczmarz": algebraic(baselines.ART),
        "randomised Kaczmarz": algebraic(baselines.ART, randomised=True),
        "Cimmino": algebraic(baselines.SIRT, variant="cimmino"),
        "SART": algebraic(baselines.SIRT),
        "denoised FBP": denoised(baselines.FBP),
        "denoised SART": denoised(baselines.SIRT),
        "CS": variational(baselines.CS, {"lam": 0.5}, 1, 500),
        "CSTV": variational(baselines.CSTV, {"lam": 0.5, "gamma": 0.1}, 1, 100),
        "GTV": variational(baselines.GTV, graph, 1, 100),
        "NLTV": variational(baselines.NLTV, graph, 1, 100),
        "NLTV, 11 x 11 window": variational(baselines.NLTV, graph, 1, 100, window=5),
        ALGORITHM_1: variational(
            AGTVReconstructor.paper, {"lam": 0.5, "gamma": agtv_gamma}, 30, 30
        ),
        OURS: Method(AGTVReconstructor, {"strength": 1.0}),
    }


def algorithm_1(radon, quick, lam, gamma, k):
    iterations = IterationOptions.paper(**{"outer": 2, "inner": 5} if quick else {})
    return AGTVReconstructor.paper(
        radon, lam, gamma, graph=GraphOptions.paper(k=k), iterations=iterations
    )


def tune(method, radon, sinogram, truth, quick, start=None):
    """The settings with the least error: γ, then λ, then γ again, by factors of 4 and then of 2."""
    settings, scores = dict(start or method.stated), {}

    def score(name, value):
        trial = settings | {name: float(f"{value:.4g}")}
        if (key := tuple(trial.values())) not in scores:
            scores[key] = -metrics.relative_error(method.build(radon, **trial)(sinogram), truth)
        return scores[key]

    names = ["gamma", "lam", "gamma"] if len(settings) > 1 else list(settings)
    if "gamma" in settings and not quick:  # the error is too flat at small γ to climb from there
        settings["gamma"] = max((settings["gamma"], 4.0, 32.0), key=partial(score, "gamma"))
    for name in names:
        ratios = (2, 2**0.25) if name == "cutoff" else (4, 2)
        most = 2 if quick else 5 if len(names) > 1 else 10
        settings[name] = float(climb(partial(score, name), settings[name], ratios, most)[0])
    return settings
