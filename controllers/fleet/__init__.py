"""The controllers of a fleet: each home for itself, and coordinators."""
