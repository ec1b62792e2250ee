"""The graph that every job takes, in memory or in a store. Start at `graph.py`.

A `Graph` is its labels (`labels.py`) and its rows (`rows.py`), which a large imported graph also
stores in tiles (`tiles.py`). `matrices.py` forms the adjacency matrix or a Laplacian from any of
the rows. `selection.py` reads the arguments that name nodes. `components.py` and `partition.py`
divide the nodes into connected components and into the workers' blocks. `indexing.py` has quick
sorting and gathering for large graphs.
"""
