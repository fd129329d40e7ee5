"""The data terms. Each file holds one, with the way in which it is fitted to a scan."""

from typing import Any

from torch_agtv import checks
from torch_agtv.solver.data_terms.huber import HuberChoice
from torch_agtv.solver.data_terms.own import OwnChoice
from torch_agtv.solver.data_terms.poisson import PoissonChoice
from torch_agtv.solver.data_terms.squares import Choice

NAMED = {"l2": Choice(), "huber": HuberChoice(), "poisson": PoissonChoice()}


def choose(data_term: Any) -> Choice:
    """For the constructor's argument."""
    if not isinstance(data_term, str):
        return OwnChoice(data_term)
    checks.one_of("data_term", data_term, NAMED)
    return NAMED[data_term]
