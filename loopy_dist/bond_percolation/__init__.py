"""Percolation of edges or nodes: the giant cluster, the small clusters, outbreaks and thresholds.

api.py has the two public functions. Start with job.py, which checks their arguments and says what
each job does, and choose.py, which picks one of the two methods, simulation.py or message_passing/.
The simulation's kernel is newman_ziff.py, and streaming.py feeds it a graph that has tiles.
Both methods find what a node's removal cuts off with articulation.py.
reference.py measures a result's error with an independent simulation, and result.py presents it.
threshold.py locates the transition, and randomness.py defines the probabilities of nodes and edges.
"""
