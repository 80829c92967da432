"""What the test for changes says of a data set, as one row of a table."""

import warnings
from typing import Any

from ltgl_torch import AutoLTGL, detect_changes


def verdicts(name: str, X: Any, y: Any, groups: Any = None) -> dict[str, str]:
    """Name each change by the time that it leads into, and count the fit's warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        changes = detect_changes(AutoLTGL().fit(X, y), X, y, groups=groups)
    for warning in caught:
        print(f"{name}: {warning.message}")
    row = {"data": name}
    for kind in ("network", "latent", "scale"):
        own = changes[changes["kind"] == kind]
        steps = (f"{str(step.time_to)[:7]} ({step.p_value:.2g})" for step in own.itertuples())
        row[kind] = ", ".join(steps) or "none"
    return row | {"warnings": str(len(caught))}
