"""Partitions of least interface measure."""
