"""Model folders, and the reading of older formats."""
