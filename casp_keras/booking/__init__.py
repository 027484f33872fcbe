"""From allowances and a forecast to a list that can be used: its grid, its order, and its course on the day."""
