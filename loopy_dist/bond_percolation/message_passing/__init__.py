"""Percolation by message passing on neighborhoods, after Cantwell and Newman, PNAS 116, 23398.

Start with model.py, which lists the phases that the engine sweeps. planning.py forecasts the cost
and plans each block. components.py takes out the small components, and splitting.py splits every
message into the independent parts of parts.py. Each part gets an exact program (programs.py) or
samples (sampling.py). averages.py evaluates those in the arithmetic of series.py, and sweep.py
updates the messages with the averages. influence.py adds outbreaks and each node's influence, and
stability.py finds the threshold. Both use the linearized equations of derivatives.py.
"""
