"""How the package's numba kernels are compiled and cached, and what they compute with.

Start with `jit`, which has the two decorators that all compiled code uses. `cache` keeps machine
code on disk, and `ahead` fills that cache in parallel processes. `lanes` defines SIMD vectors for
kernels, and `cells` builds on it for sparse elimination. `arrays` has output buffers, sorting and
union-find.
"""
