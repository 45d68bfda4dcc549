"""What a run writes: its result files, its map and its survey."""
