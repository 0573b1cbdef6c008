"""Readers of the files that instruments and other programs save."""
