"""One module a paper. A study takes a `Context` and its config, and yields named tables and figures."""
