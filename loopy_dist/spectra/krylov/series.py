"""A name that compiled/catalog.json still uses. Delete this file when that is regenerated."""

from loopy_dist.spectra.krylov.chebyshev import _lorentz_sums

__all__ = ["_lorentz_sums"]
