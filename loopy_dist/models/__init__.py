"""Message passing with a model that the user writes: `Model`, `kernel` and `solve`."""
