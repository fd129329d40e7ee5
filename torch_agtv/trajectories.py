"""Vectors for `VectorRadon`: helical scans, laminography and tomosynthesis."""

from torch_agtv.geometry.trajectories import helix, laminography, tomosynthesis

__all__ = ["helix", "laminography", "tomosynthesis"]
