"""What changes a stack: transport, redistancing, insertion and removal of pieces."""
