"""Unsourced access as a job of the sweep engine."""
