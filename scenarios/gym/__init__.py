"""A scenario as a Gymnasium environment, and a policy that was trained there as a controller."""
