"""Simulated windows: deployments, power control, activity and channels."""
