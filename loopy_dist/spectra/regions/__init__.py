"""Message passing between regions: disjoint sets of edges, each of which is solved exactly.

Start with model.py, which has the equations and the sweep. cut.py divides the edges into regions,
ordered.py finds their elimination orders and counts their cost, and blocks.py deals them to the
workers. method.py makes the forecast and the stage. A graph in memory is treated as one tile.
"""
