"""Projection and its transposes. `choice` picks among four ways to compute one matrix."""
