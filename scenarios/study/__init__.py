"""Studies: many runs, pooled."""
