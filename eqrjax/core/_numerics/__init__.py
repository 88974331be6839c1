"""What every method builds on: the loss, linear algebra, subspaces, optimisers and random draws."""
