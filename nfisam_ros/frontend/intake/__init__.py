"""Readings are checked, timed and sorted, and a robot's are cut into batches. It needs no map."""
