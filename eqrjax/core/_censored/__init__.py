"""Censored responses. Each level is reduced to a plain fit, on rows and weights of its own."""
