"""The neighborhoods of Cantwell and Newman, and the layout of the messages between them.

The neighborhood of order ``r`` of a node, its *centre*, is the node's edges and all edges on cycles
of length at most ``r + 2`` through it. Spectra, percolation and users' models all pass messages on
them.

Start with `layout`, whose `Layout` is what a method receives. `cycles` finds a neighborhood's
edges, `pieces` splits them into connected parts, and `planning` runs both on the engine's blocks.
`cost` forecasts time and memory from a sample.
"""
