"""The last stage: the volume's files, its record and its pictures."""
