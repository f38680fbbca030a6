"""Controllers of a home."""
