"""The kernel's CPU path, in Numba. Tests hold it to the PyTorch forms beside this folder."""
