"""How one step is taken. Optimizers know the Problem protocol and no physics."""
