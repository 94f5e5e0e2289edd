"""Training unfolded receivers with Lightning."""
