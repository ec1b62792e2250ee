"""`import_graph`: from edges of any number to a saved graph, on the workers. Start at `api.py`.

The steps pass their data through scratch records in the store (`pool.py`), so no process holds
the graph. `numbering.py` parses the source and gives every label its row. `writing.py` forms the
rows and writes the saved graph's arrays. For a large graph, `clustering.py` then divides the nodes
into tiles, and `tiles.py` writes each tile's records. `draft.py` has the unfinished store, from
which a killed import resumes, and `routing.py` divides a round's arrays among their receivers.
"""
