"""Functions of a solved state, whichever solver made it."""
