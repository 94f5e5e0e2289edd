"""Benchmarks. They are the only place where speed and memory are measured."""
