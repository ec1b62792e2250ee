"""Traces and diagonals of functions of a matrix. docs/functions.md describes the methods.

Start with job.py, which has `matrix_function` and the three stages of its job:

1. survey.py estimates the trace from random vectors, and bounds the spectrum.
2. The *solver*, which is the exact method or regions, computes the trace and the diagonal. It sums
   resolvents in poles.py, or diagonalizes the matrix in eigenpairs.py. KPM skips this stage.
3. errors.py solves single nodes where that is needed, and measures the errors.

Here "KPM" is Lanczos quadrature, in quadrature.py. All stages share the description of the job in
problem.py, and ``f`` itself in function.py. ../choose.py decides between KPM and the solver.
"""
