"""The fifth stage: from a slab's rows to its slices, by the strategy for the kind of scan."""
