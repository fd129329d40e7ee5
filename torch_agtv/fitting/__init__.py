"""Fitting without the truth, by cross-validation on held-out views."""
