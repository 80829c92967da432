"""From cells to a table: its header, its margins, and its numbers and dates."""
