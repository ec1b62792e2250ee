"""Running users' code, which is either a `Model` or the callable of a matrix function.

Start with `shipping`, whose `UserCode` is all that a job needs: it identifies the code for a store,
and sends it to workers. `fingerprint` computes the digest that tells one version of the code from
another. `kernels` has the public `kernel` decorator, and recompiles numba functions whose digest
has changed.
"""
