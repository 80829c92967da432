"""Variables, and the linear maps ``z = A x`` that tie them to penalties."""

from ._base import Constraint, Variable
from ._temporal import Difference, Pairs

__all__ = ["Constraint", "Difference", "Pairs", "Variable"]
