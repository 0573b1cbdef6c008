"""Everything that touches files: cases, measurements, results, plots and checkpoints."""
