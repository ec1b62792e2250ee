"""Methods that only multiply the matrix by vectors: KPM, and the Lanczos iteration.

KPM is the kernel polynomial method (Weiße, Wellein, Alvermann and Fehske, Rev. Mod. Phys. 78, 275).
Start with method.py, which forecasts a KPM job and makes its stage. estimates.py then runs on the
driver, and adds vectors until the noise is low enough. chebyshev.py turns each vector into a
resolvent. lanczos.py finds the interval that holds the spectrum. Both define models that the engine
sweeps, on the whole matrix or on blocks alike: products.py makes that choice, plans.py plans the
blocks, and operator.py has the kernel of the product. gauss.py turns Lanczos steps into a
quadrature rule, for ../functions/.
"""
