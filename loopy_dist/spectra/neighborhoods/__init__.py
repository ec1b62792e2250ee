"""The spectral density by the paper's method: messages between neighborhoods."""
