"""From an instrument's file to a volume."""

from torch_agtv.scans.reading.opening import open_scan
from torch_agtv.scans.running.aligning import align
from torch_agtv.scans.running.fitting import fit
from torch_agtv.scans.running.pipeline import dry_run, reconstruct
from torch_agtv.scans.settings import Settings

__all__ = ["Settings", "align", "dry_run", "fit", "open_scan", "reconstruct"]
