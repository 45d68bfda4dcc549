"""Ways in which the model may be wrong. Each proposes a solution, and their evidence decides."""
