"""CSV files, and the numbers and times in them."""
