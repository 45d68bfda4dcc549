"""Gaussian cliques: iSAM2, and marginalisation."""
