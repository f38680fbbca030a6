"""What takes actions and gives measurements: the native model, FMUs and EnergyPlus."""
