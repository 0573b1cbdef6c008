"""A file for each format, from bytes to arrays and back."""
