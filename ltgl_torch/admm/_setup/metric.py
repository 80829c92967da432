"""A diagonal rescaling, for variables on very different scales.

With ``u`` the diagonal of the problem's rough solution, the loss curves like
``m_ij = 1 / (u_i u_j)`` along entry ``(i, j)``, so its ρ is multiplied by ``m``. The other terms'
ρ is multiplied by a power of ``m``. The problem and its optimum are unchanged.
"""

from torch import Tensor

# Ratios between the largest and the smallest u. Below the first, rescaling costs more than it
# saves; below the second, rescaling the loss alone is enough.
_MIN_SPREAD = 4.0
_WIDE_SPREAD = 1000.0
# A norm's multiplier is bounded by its weight, which asks for the power 1/2; an inactive term
# wants the loss's own metric. Either end stalled on some patterns of scales.
_PENALTY_POWER = 0.75


def typical_entry(units: Tensor) -> float:
    """Return the geometric mean of the units."""
    return float(units.log().mean().exp())


def choose_metrics(
    units: Tensor, can_mix: bool, all_entrywise: bool
) -> tuple[Tensor | None, Tensor | None]:
    """Return the loss's metric and that of the other terms; None stands for ones.

    Parameters
    ----------
    can_mix : bool
        Whether the x step can afford two different metrics.
    all_entrywise : bool
        Whether every prox accepts a step per entry.
    """
    spread = float(units.max() / units.min())
    if spread < _MIN_SPREAD or not (can_mix or all_entrywise):
        return None, None
    relative = typical_entry(units) / units
    metric = relative[:, None] * relative
    if not can_mix:
        return metric, metric
    return metric, metric**_PENALTY_POWER if all_entrywise and spread > _WIDE_SPREAD else None
