"""Electrical impedance tomography with electrodes: its model, its recordings and their fit."""
