"""Projection and its transposes. `choice` picks among three ways to compute one matrix."""
