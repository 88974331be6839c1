"""Quantile regression of a censored response."""
