"""A spectrum's error, from what its run has measured, and the words for it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from loopy_dist.results.error import MeasuredError
from loopy_dist.spectra.difference import Difference
from loopy_dist.storage.records import Arrays

if TYPE_CHECKING:
    from loopy_dist.spectra.result import Spectrum


def measured_error(spectrum: "Spectrum", audit: Arrays | None) -> MeasuredError | None:
    """A spectrum's error: the check's if that stands out from its noise, else the least found."""
    z, stderr, found = spectrum.x + 1j * spectrum.eta, spectrum.stderr, []
    if (check := spectrum.check) is not None:
        by_check = Difference.of(z, spectrum.density - check.density, check.stderr, check.density)
        source = _or_less(by_check.is_resolved) + "measured by the check, at the same eta"
        found.append(MeasuredError(by_check.error, by_check.uncertainty, source))
        if by_check.is_resolved:
            return found[0]
    if stderr is not None:
        own = Difference.of(z, stderr, stderr, spectrum.density)
        source = "from the spread of the random vectors, and the series' own bias"
        found.append(MeasuredError(own.noise, own.noise * own.scatter, source))
    elif audit is not None and "noise" in audit:
        source = _or_less(bool(audit["resolved"])) + _audit_source(audit)
        found.append(MeasuredError(float(audit["error"]), float(audit["noise"]), source))
    return min((one for one in found if math.isfinite(one.value)), default=None)


def is_below_level_spacing(spectrum: "Spectrum") -> bool:
    """Whether, where most of the density is, less than one eigenvalue lies within η."""
    density = np.nan_to_num(spectrum.density).clip(0)
    levels = spectrum.parameters["graph_nodes"] * spectrum.eta * density
    weights = np.minimum(density, np.quantile(density, 0.9))  # or one flat band would outvote all
    return bool(2 * weights[levels < 1].sum() > weights.sum())


def _or_less(is_resolved: bool) -> str:
    return "" if is_resolved else "or less: nothing stands out from the noise, "


def _audit_source(audit: Arrays) -> str:
    source = f"measured by an audit against KPM at eta = {float(audit['eta']):.3g}"
    if audit["broadening"] > 1:
        return f"{source} and scaled to this eta; finer structure is not measured"
    return source
