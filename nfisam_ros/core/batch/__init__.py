"""The whole nonlinear, robust problem, solved from raw factors with no side effects."""
