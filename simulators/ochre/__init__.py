"""OCHRE's home as a plant: a mosaik simulator in an environment of its own."""
