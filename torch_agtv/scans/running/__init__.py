"""Drives the stages: resuming, clusters, and which files may be written."""
