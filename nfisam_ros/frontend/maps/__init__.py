"""A map between runs: what it holds, how a run adds to it, and how it is moved and merged."""
