"""The speeds behind all forecasts of time, in seconds on one nominal core.

A forecast multiplies operation counts by these rates. Nothing is timed while a job runs, so the
default method, and with it the result, is the same on every machine.
"""

# The engine
THREAD_TASK_SECONDS = 3e-4  # the overhead of a task on a thread of the calling process
CLUSTER_TASK_SECONDS = 4e-3  # the same through a Dask scheduler
STORE_WRITE_SECONDS = 1e-9  # for one byte
STORE_READ_SECONDS = 4e-10  # for one byte
COPY_SECONDS = 1.5e-10  # for one byte of messages between the blocks of one worker

# Spectra: neighborhoods

# Spectra: regions and the sparse exact method
CUT_SECONDS_PER_EDGE = 1.3e-6  # to cut the graph into regions, and to plan them
REGION_SWEEPS_SECONDS_PER_EDGE = 4e-8  # for all sweeps of one grid point, before the cut is known

# Spectra: dense eigenvalues

# Spectra: KPM and Lanczos

# Percolation: message passing

# Percolation: simulation

# Neighborhoods and users' models
LAYOUT_PER_MESSAGE = 4e-7  # to find the neighborhoods and lay out one message
LAYOUT_PER_EDGE = 5e-8  # to find and sort one edge of a neighborhood
LAYOUT_PER_LISTED_EDGE = 2e-8  # to list one edge that a message keeps or leaves out
LAYOUT_PER_COMPARED_EDGE = 1e-8  # one step in intersecting two neighborhoods
