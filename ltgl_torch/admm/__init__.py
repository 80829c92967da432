"""Problems of the form ``min Σ_i f_i(A_i x)``, and the ADMM engine that solves them."""

from ._callbacks import Callback, ProgressBar
from ._engine import ADMM
from ._problem import Problem, Term
from ._result import Progress, Residual, Result, Status
from ._state import State

__all__ = [
    "ADMM",
    "Callback",
    "Problem",
    "Progress",
    "ProgressBar",
    "Residual",
    "Result",
    "State",
    "Status",
    "Term",
]
