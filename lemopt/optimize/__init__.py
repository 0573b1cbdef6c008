"""Optimizers. They know the Problem protocol and no concrete problem."""
