"""Expectation propagation with a Bernoulli–Gaussian prior: `evidence` and `robust`."""
