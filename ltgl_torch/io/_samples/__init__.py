"""From a table to samples: the columns' roles, the rows to use, and their times."""
