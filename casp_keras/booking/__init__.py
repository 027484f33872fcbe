"""From allowances to appointment times."""
