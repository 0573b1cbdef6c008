"""What a recording shows of the instrument: contacts, gains, noise and faults."""
