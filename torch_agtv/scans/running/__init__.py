"""Plans a volume, solves its slabs and writes it."""
