"""The stiffest linear elastic body."""
