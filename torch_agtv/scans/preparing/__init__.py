"""From stored numbers to sinograms, and what the data show of the geometry."""
