"""Figures. This is the only folder that loads Matplotlib, besides training."""
