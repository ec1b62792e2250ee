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

# Spectra: neighborhoods. Each is for one sweep of one grid point, in a full set of lanes.
PIECE_SECONDS_PER_MULTIPLY_ADD = 1.2e-10  # complex, in the elimination of a piece
PIECE_SECONDS_PER_COLUMN = 2.5e-9  # to eliminate one member, apart from those
SPECTRAL_MESSAGE_SECONDS = 2.5e-9  # to read one message, and to form and write one

# Spectra: regions and the sparse exact method
CUT_SECONDS_PER_EDGE = 1.3e-6  # to cut the graph into regions, and to plan them
REGION_SWEEPS_SECONDS_PER_EDGE = 2.5e-8  # for all sweeps of one grid point, before the cut is known
ORDERING_SECONDS_PER_EDGE = 4e-7  # to order and plan a graph that is not cut
# To eliminate and invert a region once, for a full set of lanes in double precision:
ELIMINATION_SECONDS_PER_SQUARE = 1.8e-9  # for each unit of the factor's squared column counts
ELIMINATION_SECONDS_PER_ENTRY = 1.2e-8  # for each entry of the factor below the diagonal
ELIMINATION_SECONDS_PER_COLUMN = 5e-8

# Spectra: dense eigenvalues, of a real component with n nodes
EIGEN_SECONDS_PER_CUBE = 1e-10  # times n³, and twice that with eigenvectors
EIGEN_SECONDS_PER_SQUARE = 4e-8  # times n²
EIGEN_SECONDS_PER_COMPONENT = 3e-4  # to extract it and call LAPACK
EIGEN_SECONDS_PER_TERM = 5e-9  # for one eigenvalue at one grid point

# Spectra: KPM and Lanczos
# To multiply one matrix entry by a cache line of vectors, at 10^4, 10^5.5 and 10^6.5 nodes:
PRODUCT_SECONDS_SMALL = 0.6e-9
PRODUCT_SECONDS_MID = 2e-9
PRODUCT_SECONDS_LARGE = 4e-9
BARRIER_SECONDS = 5e-3  # the wait for all blocks after one product
BUNDLE_SECONDS = 1e-3  # to start a bundle of vectors,
BUNDLE_SECONDS_PER_NODE = 50e-9  # and to fill it
SERIES_SECONDS_PER_TERM = 4e-9  # to add one term of a bundle's series at one grid point
SKETCH_SECONDS = 0.01  # for the Lanczos steps with which the caller sketches a spectrum,
SKETCH_SECONDS_PER_ENTRY = 50e-9  # and their share for each matrix entry

# Matrix functions: Lanczos quadrature, for one bundle of vectors
LANCZOS_STEP_SECONDS = 1e-4  # for one step, apart from its product
GAUSS_SECONDS_PER_SQUARE = 4e-7  # for all its Gauss rules, times the number of steps squared
SOLVE_SECONDS_PER_PLAN_BYTE = 2e-10  # for one linear solve, by the size of the exact method's plan

# Percolation: message passing. The first three are for one sweep of a full set of lanes.
PERCOLATION_PER_MESSAGE = 5e-8  # to form and write one message
PERCOLATION_PER_MERGE = 2e-9  # to evaluate one merge of a sample; a part's member takes four
PERCOLATION_PER_TERM = 2e-9  # one multiply-add in a product of power series
PERCOLATION_PER_DRAWN_MERGE = 3e-8  # to draw one merge of a sample, in planning

# Percolation: simulation. The first four are for one realization.
SIMULATION_PER_ITEM = 9e-9  # for each node, edge and grid point
SIMULATION_PER_STREAMED_ITEM = 4e-8  # the same if the graph is read tile by tile
SIMULATION_PER_RECORDED_NODE = 4e-8  # more for each node, if sizes or single nodes are wanted
SIMULATION_PER_SEARCHED_ITEM = 8e-9  # for each node and edge at each grid point, for the influence
SIMULATION_PER_RESULT_BYTE = 2e-8  # to send a task's result and add it to the others
SMALLEST_PERCOLATION_SECONDS = 0.02  # a whole call on a tiny graph

# Neighborhoods and users' models
LAYOUT_PER_MESSAGE = 4e-7  # to find the neighborhoods and lay out one message
LAYOUT_PER_EDGE = 5e-8  # to find and sort one edge of a neighborhood
LAYOUT_PER_LISTED_EDGE = 2e-8  # to list one edge that a message keeps or leaves out
LAYOUT_PER_COMPARED_EDGE = 1e-8  # one step in intersecting two neighborhoods
