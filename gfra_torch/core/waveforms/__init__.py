"""Waveforms: what a path's delay and carrier offset do to the samples."""
