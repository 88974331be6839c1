"""What can be said about a fit: sandwiches, the jackknife, the bootstrap, tests, LOO and diagnostics."""
