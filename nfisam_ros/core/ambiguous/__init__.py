"""What is no Gaussian yet: the search of a ring, its verdict, and the flow clique."""
