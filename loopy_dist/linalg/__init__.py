"""Sparse symmetric linear algebra: ordering, symbolic factorization and frontal elimination."""
