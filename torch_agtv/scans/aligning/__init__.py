"""The third stage: the rotation centre, the axis tilt, the direction, and a tilt series' shifts."""
