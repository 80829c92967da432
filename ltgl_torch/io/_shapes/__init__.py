"""From a table of any shape to one with a row for each sample: one stage in each module."""
