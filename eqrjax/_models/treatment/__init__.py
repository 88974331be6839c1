"""Quantile treatment effects."""
