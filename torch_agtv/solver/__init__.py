"""The reconstructor: its outer loop, the two inner iterations, and the choice of weights."""
