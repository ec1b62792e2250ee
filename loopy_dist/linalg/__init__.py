"""Sparse LDLᵀ factorization and selected inversion, for many diagonals at once.

Read it in the order of its use. `ordering` finds a fill-reducing order by minimum degree, and
`metis` by nested dissection. `symbolic` finds the elimination tree and the factor's size.
`schedule` groups the columns into panels. `inversion` does the arithmetic, and gives the diagonal
of the inverse.
"""
