"""What the packages above may use of this one, besides its public names. Users may not."""

from ._adaptive import partial_correlations
from ._auto.evidence import without_factors
from ._auto.links import Links, links_of
from ._base import NetworkEstimator
from ._codec import Unloaded
from ._defaults import typical_variance
from ._existence import refuse_unbounded
from ._hardware import resolve_device
from ._likelihood import centre_held_out, mean_log_likelihood
from ._many import Fit, Stages, fit_many, stages_of
from ._memory import (
    NotEnoughMemoryError,
    check_moments,
    explaining_memory,
    is_out_of_memory,
    says_out_of_memory,
)
from ._preset import Drift, Objective
from ._readouts import largest_places
from ._settings import as_coupling, resolve
from ._solving import Request, solve
from ._steps import compared_times, coupling_steps, is_consecutive
from ._storage import refuse_unloaded

__all__ = [
    "Drift",
    "Fit",
    "Links",
    "NetworkEstimator",
    "NotEnoughMemoryError",
    "Objective",
    "Request",
    "Stages",
    "Unloaded",
    "as_coupling",
    "centre_held_out",
    "check_moments",
    "compared_times",
    "coupling_steps",
    "explaining_memory",
    "fit_many",
    "is_consecutive",
    "is_out_of_memory",
    "largest_places",
    "links_of",
    "mean_log_likelihood",
    "partial_correlations",
    "refuse_unbounded",
    "refuse_unloaded",
    "resolve",
    "resolve_device",
    "says_out_of_memory",
    "solve",
    "stages_of",
    "typical_variance",
    "without_factors",
]
