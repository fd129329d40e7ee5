"""The fourth stage: the choices that a whole volume shares, and its slabs."""
