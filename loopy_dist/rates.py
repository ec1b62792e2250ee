"""The speeds behind all forecasts of time, in seconds on one nominal core.

A forecast multiplies operation counts by these rates. Nothing is timed while a job runs, so the
default method, and with it the result, is the same on every machine.
"""

# The engine

# Spectra: neighborhoods

# Spectra: regions and the sparse exact method

# Spectra: dense eigenvalues

# Spectra: KPM and Lanczos

# Percolation: message passing

# Percolation: simulation

# Neighborhoods and users' models
