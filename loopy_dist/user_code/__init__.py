"""Users' code, be it a model or the callable of a matrix function.

`fingerprint` tells one version of it from another, for stores and caches: start there. `shipping`
sends it to workers, and `kernels` keeps what numba has compiled from it up to date.
"""
