"""The benchmark: any controller, scored on a fixed suite."""
