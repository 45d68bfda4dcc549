"""Several robots and tags on one map."""
