"""A run's folder: its history, checkpoint, summary, pictures and exports."""
