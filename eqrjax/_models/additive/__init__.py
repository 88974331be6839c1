"""Additive quantile regression."""
