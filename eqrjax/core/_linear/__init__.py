"""Quantile regression with unrestricted slopes, exact or smoothed, and the linear program behind it."""
