"""The pose of the moment: its frame, its covariance between updates, and whether to trust it."""
