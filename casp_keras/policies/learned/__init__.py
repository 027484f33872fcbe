"""The policies that book with a network."""
