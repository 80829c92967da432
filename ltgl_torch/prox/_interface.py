"""What the packages above may use of this one, besides its public names. Users may not."""

from ._chain import local_fused
from ._columns import column_sum, local_groups, local_linf, prox_groups
from ._gaussian import local_gaussian_loss
from ._node import local_node
from ._semidefinite import local_psd_trace, project_psd, range_pairs
from ._spectral import compose, eigh
from ._tensors import (
    LocalProx,
    as_step,
    change,
    diagonal,
    in_parts,
    is_tracked,
    outer_sum,
    symmetrize,
    tiny,
    without_diagonal,
)

__all__ = [
    "LocalProx",
    "as_step",
    "change",
    "column_sum",
    "compose",
    "diagonal",
    "eigh",
    "in_parts",
    "is_tracked",
    "local_fused",
    "local_gaussian_loss",
    "local_groups",
    "local_linf",
    "local_node",
    "local_psd_trace",
    "outer_sum",
    "project_psd",
    "prox_groups",
    "range_pairs",
    "symmetrize",
    "tiny",
    "without_diagonal",
]
