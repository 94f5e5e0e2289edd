"""Samples as users bring them, and the results of detection."""
