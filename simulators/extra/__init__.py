"""Mosaik simulators that others wrote, as parts of a run."""
