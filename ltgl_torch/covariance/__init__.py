"""From rows to covariances: empirical, from ranks, or by EM. It imports `inputs`."""
