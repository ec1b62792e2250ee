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
LAYOUT_PER_MESSAGE = 4e-7  # to find the neighborhoods and lay out one message
LAYOUT_PER_EDGE = 5e-8  # to find and sort one edge of a neighborhood
LAYOUT_PER_LISTED_EDGE = 2e-8  # to list one edge that a message keeps or leaves out
LAYOUT_PER_COMPARED_EDGE = 1e-8  # one step in intersecting two neighborhoods
