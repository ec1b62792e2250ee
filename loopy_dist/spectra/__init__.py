"""Spectral densities, and in functions/ the traces and diagonals of functions of a matrix.

Start with job.py, which says what a spectrum's job does, and choose.py, which picks its method.
methods.py lists the methods: exact elimination, regions/, neighborhoods/, and the kernel
polynomial method (KPM) in krylov/. reference.py is the independent estimate by which both
audit.py and ``check=True`` measure the error.
"""
