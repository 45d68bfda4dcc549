"""One robot's batches become factors, and its posterior a pose and a map."""
