"""Fused kernels for NVIDIA GPUs."""
