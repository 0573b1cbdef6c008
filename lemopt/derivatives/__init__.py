"""Shape derivatives: distributed, boundary and cut-cell forms, the tape, and their verification."""
