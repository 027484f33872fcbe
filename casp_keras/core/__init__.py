"""Costs, errors and Lindley's recursion, in NumPy alone."""
