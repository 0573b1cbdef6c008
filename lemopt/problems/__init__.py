"""Functionals of the phases: the Problem protocol, and those that need no physics."""
