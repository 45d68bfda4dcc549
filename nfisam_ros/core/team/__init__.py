"""Several robots on one map. Each keeps its own Bayes tree, and a batch solve joins their tops."""
