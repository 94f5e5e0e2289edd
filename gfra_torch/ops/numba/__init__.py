"""Compiled loops for CPUs, with one AP in each lane of a vector register."""
