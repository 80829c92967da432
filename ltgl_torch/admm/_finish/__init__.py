"""From the last iterate of one problem to its solution and certificate."""
