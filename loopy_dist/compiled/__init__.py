"""How the package's numba kernels are compiled and cached, and what they compute with.

Start with `jit`, which has the decorators that all compiled code uses. `cache` keeps machine
code on disk, and `ahead` fills that cache in parallel processes. `lanes` defines SIMD vectors for
kernels, `cells` builds on it for sparse elimination, and `spans` moves cells to and from a batch's
state. `arrays` has output buffers, sorting and union-find.
"""
