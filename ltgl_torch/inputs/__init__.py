"""Arrays and frames, checked and turned into rows with ordered times. It imports `_runtime`."""
