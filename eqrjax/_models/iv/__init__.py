"""Quantile regression with instruments."""
