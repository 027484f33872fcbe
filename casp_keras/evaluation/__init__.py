"""Comparing policies on held-out sessions, and showing the result."""
