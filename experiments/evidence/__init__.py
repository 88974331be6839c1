"""The measurements behind the defaults and the figures in the docs, made through the public functions."""
