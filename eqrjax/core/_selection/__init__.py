"""Weighing candidate fits. The fitting functions run this code on NumPy arrays, and the core on JAX's."""
