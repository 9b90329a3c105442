"""Models, results, argument checks and the algebra of one step. Internal: import from torchkf."""
