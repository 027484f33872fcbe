"""Estimators from a table of jobs to a schedule."""
