"""Short trials of a user's own controller, plant, device or simulator."""
