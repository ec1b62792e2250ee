"""imate's traces and pybinding's KPM. `benchmarks.functions` runs this with their Python.

python rival_functions.py MATRIX.npz imate|pybinding SETTINGS_AS_JSON

It prints JSON, with the "seconds" of the work alone.
"""

import json
import os
import sys
import time

import numpy as np
import scipy.sparse as sp

_STEPS = 3, 5, 7, 10, 15, 20, 30, 45, 70, 100, 150, 220, 330, 500
_VECTORS, _TRIALS = 8, 12


def imate_seconds(matrix, f, t, truth, error):
    """For one ``t``, with the fewest steps and vectors that reach the error. Tuning is not timed.

    `trexp` takes one coefficient a call. The time of a few vectors is scaled to those needed.
    """
    import imate

    def trace(steps, seed):
        options = {"method": "slq", "lanczos_degree": steps, "orthogonalize": 0, "seed": seed}
        options |= {"min_num_samples": _VECTORS, "max_num_samples": _VECTORS, "error_rtol": 1e-12}
        if f == "log":
            return imate.logdet(shifted, **options)
        return imate.trexp(matrix, coeff=-t, **options)

    # One seed gives the same vectors for any steps, so a long run shows a short one's bias.
    shifted = matrix + t * sp.identity(matrix.shape[0], format="csr")
    settled, allowed = trace(_STEPS[-1], 0), error * abs(truth)
    steps = next(one for one in _STEPS if (bias := abs(trace(one, 0) - settled)) <= allowed / 2)
    start = time.perf_counter()
    spread = np.std([trace(steps, seed) for seed in range(_TRIALS)], ddof=1)
    vectors = max(_VECTORS * spread**2 / (allowed**2 - bias**2), os.cpu_count())
    seconds = (time.perf_counter() - start) * vectors / (_TRIALS * _VECTORS)
    return {"seconds": seconds, "steps": steps, "vectors": vectors}


def pybinding_moments(matrix, bound, eta, vectors):
    import pybinding as pb

    upper = sp.triu(matrix, 1).tocoo()
    chain = pb.Lattice(a1=[1, 0])
    chain.add_one_sublattice("node", [0, 0])
    edges = pb.hopping_generator("edge", 1.0)(lambda: (upper.row, upper.col))
    model = pb.Model(chain, pb.primitive(matrix.shape[0]), edges)
    assert abs(model.hamiltonian - matrix).sum() == 0
    kpm = pb.kpm(model, (-bound, bound), silent=True)
    kpm.calc_dos([0.0], bound, 1)  # it rearranges the matrix once
    start = time.perf_counter()
    kpm.calc_dos([0.0], eta, vectors)
    seconds = time.perf_counter() - start
    moments = kpm.kernel.required_num_moments(eta / kpm.scaling_factors[0])
    return {"seconds": seconds, "moments": moments}


if __name__ == "__main__":
    path, rival, settings = sys.argv[1:]
    function = {"imate": imate_seconds, "pybinding": pybinding_moments}[rival]
    print(json.dumps(function(sp.csr_matrix(sp.load_npz(path)), **json.loads(settings))))
