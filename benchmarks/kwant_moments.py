"""Chebyshev moments from kwant.kpm. `benchmarks.spectral_trials` runs this with kwant's Python.

python kwant_moments.py MATRIX.npz LOW HIGH MOMENTS VECTORS SEED total|local OUT.npz
"""

import sys
import time

import kwant.kpm
import numpy as np
import scipy.sparse as sp


def main():
    path, low, high, count, vectors, seed, kind, out = sys.argv[1:]
    matrix, found = sp.load_npz(path), []

    def keep(moments):
        """In place of Jackson's kernel, so that the caller can sum a Lorentzian's series."""
        found.append(moments.real.copy())
        return moments

    rows = np.random.default_rng(int(seed)).choice(matrix.shape[0], int(vectors), replace=False)
    units = [np.eye(1, matrix.shape[0], row)[0] for row in rows] if kind == "local" else None
    start = time.perf_counter()
    density = kwant.kpm.SpectralDensity(
        matrix,
        num_vectors=int(vectors),
        num_moments=int(count),
        vector_factory=units,
        bounds=(float(low), float(high)),
        eps=1e-3,
        rng=int(seed),
        kernel=keep,
        mean=False,
    )
    seconds = time.perf_counter() - start
    np.savez(out, moments=found[0], bounds=density.bounds, rows=rows, seconds=seconds)


if __name__ == "__main__":
    main()
