"""Rows that are not tidy Gaussian samples: heavy tails, volatility, gaps, memory and subjects."""
