"""What all the rest stands on: signals, time, settings, errors, files and workers."""
