"""Message passing between regions: disjoint sets of edges, each solved exactly."""
