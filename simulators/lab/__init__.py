"""The boxes of a live lab."""
