"""The default policy: Gaussian cliques wherever they can stand, and flow cliques for the rest."""
