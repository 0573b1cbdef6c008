"""Functionals of the phases: the Problem protocol and the built-in physics."""
