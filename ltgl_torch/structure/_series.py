"""The rounds over a whole series, from the first fit until the structure settles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..covariance._em import is_iterative, next_moments, pooled_precision
from ..covariance._moments import Moments
from ..objective._solving import Solving
from ._rounds import ROUGH, Fit, Rounds, Structure
from ._sample import Sample
from ._start import first_fit
from ._weights import Regimes

MAX_ROUNDS = 6


class Stage(NamedTuple):
    """Where the fit stands."""

    fit: Fit
    moments: Moments
    scale: np.ndarray
    number: int = 0
    is_settled: bool = False
    structure: Structure | None = None


def blank_stage(moments: Moments) -> Stage:
    """Return a model without edges or factors, and the units to work in."""
    # In its standard deviation given the others, each variable has a precision near 1.
    scale = pooled_precision(moments)[0].diagonal() ** -0.5
    theta = np.diag(scale**2 / moments.variances)[None]
    regimes = Regimes(np.zeros(len(moments.times), dtype=int), np.ones(len(moments.times)))
    return Stage(Fit(regimes, theta, 0 * theta), moments, scale)


def run_rounds(
    moments: Moments, scale: np.ndarray, rounds: Rounds, report: Callable[[Stage], None]
) -> Solving[None]:
    """Report the pooled fit, and then each round's. Only the last is solved to the tolerance."""
    sample = Sample.of(moments, scale)
    fit = yield from first_fit(sample, rounds)
    report(Stage(fit, moments, scale))
    seen: list[Structure] = []
    for number in range(1, MAX_ROUNDS + 1):
        if is_iterative(moments):
            moments = next_moments(moments, fit.observed() / np.outer(scale, scale))
            sample = Sample.of(moments, scale)
        # Edges get the first chance to explain a change, as the simpler explanation.
        structure = rounds.propose(sample, fit, may_change=number > 1)
        is_settled = any(map(structure.is_like, seen))
        fit = yield from rounds.refit(
            sample, fit, structure, None if is_settled or number == MAX_ROUNDS else ROUGH
        )
        report(Stage(fit, moments, scale, number, is_settled, structure))
        if is_settled:
            return
        # The one before last too, since an entry on a threshold may swing.
        seen = [*seen[-1:], structure]
