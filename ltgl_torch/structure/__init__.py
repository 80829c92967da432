"""Evidence for edges and hidden factors, and their selection. It imports `objective`."""
