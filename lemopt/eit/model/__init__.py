"""The tank, its electrodes and protocol, and the complete electrode model."""
