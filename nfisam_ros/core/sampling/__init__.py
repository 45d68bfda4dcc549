"""Searching and sampling the posterior of any factors, over a few coordinates."""
