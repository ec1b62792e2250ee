"""Names that compiled/catalog.json still uses. Delete this file when that is regenerated."""

from loopy_dist.spectra.krylov.operator import Scaling, _advance

__all__ = ["Scaling", "_advance"]
