"""The inverse conductivity problem, from voltages and currents along the whole boundary."""
