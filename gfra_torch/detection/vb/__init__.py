"""Thoota and Larsson's variational Bayes."""
