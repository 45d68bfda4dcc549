"""Saved maps and surveys: their formats, and saves that destroy nothing."""
