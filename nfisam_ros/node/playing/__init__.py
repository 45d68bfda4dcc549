"""Feeding a log to a running node, and reading its map back."""
