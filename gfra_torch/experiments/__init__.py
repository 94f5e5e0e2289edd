"""Sweeps, and their metrics and figures; benchmarks."""
