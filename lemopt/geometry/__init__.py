"""The φ-stack: exact cell cutting, interfaces, junctions and regularity."""
