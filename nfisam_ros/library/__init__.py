"""What programs import from the package, beside the variables and the factors."""
