"""Offline runs: a graph or a log goes in, and result files come out."""
