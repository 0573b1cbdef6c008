"""File formats, and the parts of a case and of its results that all kinds share."""
