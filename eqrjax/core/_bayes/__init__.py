"""The Bayesian models: their posteriors, samplers and modes."""
