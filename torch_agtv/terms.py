"""A scanner's flaws as small modules, for `calibrate` and for networks of your own."""

from torch_agtv.fitting.terms import *  # noqa: F403
from torch_agtv.fitting.terms import __all__

# A pickle names a class by its module, and must outlive any change of the layout.
for _name in __all__:
    globals()[_name].__module__ = __name__
