"""Distributionally robust optimisation."""
