"""Costs, rules, scenarios, errors and the replay by Lindley's recursion, in NumPy alone."""
