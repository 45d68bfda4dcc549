string id
bool resolved        # True once one Gaussian mode holds all the mass.
bool level           # True if its only ambiguity is above or below. It then serves like a resolved one.
SpatialMode[] modes  # Heaviest first. A sphere or a circle is a patchwork of modes.
string advice        # If unresolved, what would resolve it.
