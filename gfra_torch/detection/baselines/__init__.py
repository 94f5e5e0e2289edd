"""Published detectors, to compare with."""
