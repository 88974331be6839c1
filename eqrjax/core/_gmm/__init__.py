"""The estimators defined by moment conditions: the envelope, and reduced rank across levels."""
