"""The measurements behind docs/performance.md, which lists the commands.

Each module with a ``main`` is one benchmark. Start with `harness`, which they share. `internals`
holds every use of the package's private names, and `regression` compares two versions.
`kwant_moments` and `rival_functions` are scripts for the rivals' own interpreters.
tests/test_benchmarks.py runs every benchmark at a tiny size.
"""
