"""The fitting functions: they validate, standardise, batch, run and label."""
