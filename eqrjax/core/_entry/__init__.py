"""What stands between a caller and an estimator: checks, masked rows, blocks of a batch, and meshes."""
