"""Effects on quantiles: by instruments, on unconditional quantiles, and of a treatment."""
