"""The one input path: frames, formulas and files become checked arrays."""
