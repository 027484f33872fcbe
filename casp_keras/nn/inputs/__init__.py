"""Padding, masks and checks for what a model is given."""
