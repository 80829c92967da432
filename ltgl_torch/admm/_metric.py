"""A diagonal rescaling, for variables on very different scales.

Entry ``(i, j)`` is measured in units of ``sqrt(u_i u_j)``, where ``u`` is the diagonal of the
problem's rough solution. Each term's ρ is multiplied by the metric ``m_ij ∝ 1 / (u_i u_j)``. The
problem and its optimum are unchanged.
"""

from torch import Tensor

# Below this ratio between the largest and smallest u, the extra passes cost more than they save.
_MIN_SPREAD = 4.0


def typical_entry(units: Tensor) -> float:
    """Return the geometric mean of the units."""
    return float(units.log().mean().exp())


def entry_metric(units: Tensor) -> Tensor | None:
    """Return ``m``, with a geometric mean of 1, or None if the units are alike."""
    if units.max() < _MIN_SPREAD * units.min():
        return None
    relative = typical_entry(units) / units
    return relative[:, None] * relative
