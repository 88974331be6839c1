"""Additive quantile regression: penalised splines, fitted at all levels together."""
