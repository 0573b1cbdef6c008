"""Recordings as instruments and their users save them."""
