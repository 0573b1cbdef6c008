"""Steady heat conduction: the coolest body that given materials make."""
