"""Panels: quantile regression with fixed effects."""
