"""From an instrument's file to a volume."""

from torch_agtv.scans.opening import open_scan
from torch_agtv.scans.pipeline import reconstruct
from torch_agtv.scans.settings import Settings

__all__ = ["Settings", "open_scan", "reconstruct"]
