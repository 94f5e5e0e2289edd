"""References that read the truth, and so run in simulation only."""
