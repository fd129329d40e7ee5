"""The paper's other methods. Each is built from a `Radon`, and called on a batch of sinograms."""

from torch_agtv.baselines.algebraic import ART, SIRT
from torch_agtv.baselines.analytic import FBP
from torch_agtv.baselines.denoising import DenoisedSinogram
from torch_agtv.baselines.variational import CS, CSTV, GTV, NLTV

__all__ = ["ART", "CS", "CSTV", "FBP", "GTV", "NLTV", "SIRT", "DenoisedSinogram"]

for _name in __all__:  # so that pickles name them by this module
    globals()[_name].__module__ = __name__
