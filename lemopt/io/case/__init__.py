"""Case files: their keys, their checks, and the studies that they describe."""
