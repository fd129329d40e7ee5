"""The second stage: from stored numbers to line integrals, by flat-field correction and repairs."""
