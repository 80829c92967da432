"""Plots of a fitted model, a self-contained HTML report, and graph export."""

from ._changes import plot_tests
from ._curves import plot_comparison, plot_curves
from ._diagnostics import plot_convergence, plot_search
from ._factors import plot_loadings, plot_scores
from ._graphml import write_graphml
from ._layout import network_layout
from ._matrices import plot_matrix
from ._networks import plot_change, plot_network
from ._page import write_report
from ._regimes import plot_regimes
from ._series import plot_deviation, plot_edges, plot_rank, plot_scale

__all__ = [
    "network_layout",
    "plot_change",
    "plot_comparison",
    "plot_convergence",
    "plot_curves",
    "plot_deviation",
    "plot_edges",
    "plot_loadings",
    "plot_matrix",
    "plot_network",
    "plot_rank",
    "plot_regimes",
    "plot_scale",
    "plot_scores",
    "plot_search",
    "plot_tests",
    "write_graphml",
    "write_report",
]
