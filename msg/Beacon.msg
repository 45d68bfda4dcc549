string id
bool resolved  # True once one Gaussian mode holds all the mass.
Mode[] modes   # Heaviest first. A ring or a long arc is a chain of modes.
string advice  # If unresolved, what would resolve it.
