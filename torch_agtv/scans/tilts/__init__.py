"""What a tilt series needs beyond a scan: alignment, dose weighting, and a very low dose."""
