"""Logs of any kind, and their truth."""
