"""Traces and entries of functions of a matrix. docs/functions.md describes the methods.

Start with job.py, which has `matrix_function` and the stages of its job. resistance.py adapts that
job to `effective_resistance`.

1. survey.py estimates the trace from random vectors, and bounds the spectrum.
2. The *solver*, which is the exact method or regions, computes the trace and the wanted entries. It
   sums resolvents in poles.py, diagonalizes the matrix in eigenpairs.py, or solves an inverse at
   its own point in inverse.py. KPM skips this stage.
3. errors.py gives the result with its errors. estimates.py holds the entries. repair.py improves
   them by single solves, and by the samples of sampling.py, which posterior.py weighs.

Here "KPM" is Lanczos quadrature, in quadrature.py. All stages share the description of the job in
problem.py, ``f`` itself in function.py, and the list of entries in entries.py. ../choose.py decides
between KPM and the solver.
"""
