"""Linear elastic parts: their stiffness, mass, stress, vibration and motion."""
