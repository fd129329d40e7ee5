"""The neighbour search, edge weights and the dual step."""
