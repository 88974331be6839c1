"""Quantile regression with fixed effects."""
