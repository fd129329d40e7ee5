"""Fits the scanner along with the image."""
