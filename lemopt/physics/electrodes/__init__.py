"""The complete electrode model, and fitting it to readings."""
