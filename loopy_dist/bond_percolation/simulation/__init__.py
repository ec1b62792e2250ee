"""Percolation by Monte Carlo simulation, with the algorithm of Newman and Ziff.

Start with estimate.py, which decides how many realizations to draw and averages them.
newman_ziff.py is the kernel that draws them. It is the only simulator: the method, the reference,
the threshold and the small components of message passing all use it.
"""
