"""Reading a policy without changing it: its tree, its flows, its moments and its errors."""
