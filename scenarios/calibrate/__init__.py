"""Fitting a twin to a room's log."""
