"""Fitting a model to truths, or without them by cross-validation on held-out views."""
