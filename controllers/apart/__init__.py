"""A lab's controller in a process of its own, which may hang or die and be replaced."""
