"""Patches, neighbour search and edge weights."""
