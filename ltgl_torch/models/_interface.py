"""What the packages above may use of this one, besides its public names. Users may not."""

from ._adaptive import partial_correlations
from ._auto.evidence import without_factors
from ._auto.links import Links, links_of
from ._base import NetworkEstimator
from ._between import model_at_places
from ._codec import Unloaded
from ._couplings import as_coupling
from ._defaults import typical_variance
from ._existence import refuse_unbounded
from ._hardware import resolve_device
from ._likelihood import mean_log_likelihood
from ._many import Fit, Stages, fit_many, stages_of
from ._memory import (
    NotEnoughMemoryError,
    check_moments,
    explaining_memory,
    is_out_of_memory,
    says_out_of_memory,
)
from ._nested import describe_choices, nested_params, with_values
from ._preset import Drift, Objective
from ._readouts import largest_places
from ._settings import resolve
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
    "check_moments",
    "compared_times",
    "coupling_steps",
    "describe_choices",
    "explaining_memory",
    "fit_many",
    "is_consecutive",
    "is_out_of_memory",
    "largest_places",
    "links_of",
    "mean_log_likelihood",
    "model_at_places",
    "nested_params",
    "partial_correlations",
    "refuse_unbounded",
    "refuse_unloaded",
    "resolve",
    "resolve_device",
    "says_out_of_memory",
    "solve",
    "stages_of",
    "typical_variance",
    "with_values",
    "without_factors",
]
