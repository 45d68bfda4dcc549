"""The thread that runs the mapper, and what passes in and out of it."""
