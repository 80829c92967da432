"""From the last iterate of some problems to their solutions and certificates."""
