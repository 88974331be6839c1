"""The papers' studies, the evidence behind the defaults, and the benchmarks."""
