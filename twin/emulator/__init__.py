"""An emulated lab behind real protocols."""
