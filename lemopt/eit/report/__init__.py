"""What the outputs say and show about a tank."""
