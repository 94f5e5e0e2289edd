"""Receivers, and the steps that they are made of. They know nothing of simulation or files."""
