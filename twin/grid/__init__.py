"""The low-voltage grid under a fleet: its network, and the power that flows through it."""
