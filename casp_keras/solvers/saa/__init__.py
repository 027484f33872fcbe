"""Sample average approximation."""
