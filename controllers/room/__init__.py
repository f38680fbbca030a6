"""Planning for a room, on a grid of two temperatures."""
