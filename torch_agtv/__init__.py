"""Differentiable tomographic reconstruction by Adaptive Graph Total Variation."""

from torch_agtv import terms, trajectories
from torch_agtv.fitting.calibration.calibrating import Calibration, calibrate
from torch_agtv.fitting.training import FitHistory, fit
from torch_agtv.fitting.tuning import tune_strength
from torch_agtv.geometry import ConeBeam, FanBeam, ParallelBeam, ParallelBeam3D
from torch_agtv.graph.gradient import GraphGradient
from torch_agtv.graph.graph import Graph, grid_graph
from torch_agtv.graph.knn import knn_graph
from torch_agtv.operators.custom import Operator
from torch_agtv.operators.protocol import BaseOperator
from torch_agtv.operators.radon import Radon
from torch_agtv.operators.sampling import Sampling
from torch_agtv.operators.vector_radon import VectorRadon
from torch_agtv.operators.wavelet import WaveletTransform
from torch_agtv.solver.automatic.levels import Levels
from torch_agtv.solver.channels import Relation
from torch_agtv.solver.denoiser import AGTVDenoiser
from torch_agtv.solver.learning.corrector import Corrector
from torch_agtv.solver.module import AGTVReconstructor
from torch_agtv.solver.options import GraphOptions, IterationOptions, LearnOptions
from torch_agtv.version import __version__

__all__ = [
    "AGTVDenoiser",
    "AGTVReconstructor",
    "BaseOperator",
    "Calibration",
    "ConeBeam",
    "Corrector",
    "FanBeam",
    "FitHistory",
    "Graph",
    "GraphGradient",
    "GraphOptions",
    "IterationOptions",
    "LearnOptions",
    "Levels",
    "Operator",
    "ParallelBeam",
    "ParallelBeam3D",
    "Radon",
    "Relation",
    "Sampling",
    "VectorRadon",
    "WaveletTransform",
    "__version__",
    "calibrate",
    "fit",
    "grid_graph",
    "knn_graph",
    "terms",
    "trajectories",
    "tune_strength",
]

# A pickle names a class by its module, and must outlive any change of the layout.
for _name in __all__:
    if isinstance(globals()[_name], type):
        globals()[_name].__module__ = __name__
