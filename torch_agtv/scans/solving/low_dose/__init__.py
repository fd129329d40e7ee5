"""Slabs whose views are nearly all noise, as in cryo-electron tomography."""
