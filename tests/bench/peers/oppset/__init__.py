"""Oppsets and their order trees, indexed for simulation kernels."""
