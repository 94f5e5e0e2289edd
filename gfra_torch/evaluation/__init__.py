"""Measuring receivers: counts, intervals, sweeps, and their tables and figures."""
