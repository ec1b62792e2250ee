"""Graphs: reading them, storing them, and the matrices and blocks made from them."""
