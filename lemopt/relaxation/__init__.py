"""Phases from nothing: optimize mixtures of them, and round the result."""
