"""Running the core on checked data: working units, the batching driver, and resampling."""
