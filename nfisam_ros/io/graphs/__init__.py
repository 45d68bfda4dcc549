"""Factor graphs in .fg and .pyfg files."""
