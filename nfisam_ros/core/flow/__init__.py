"""Triangular spline flows."""
