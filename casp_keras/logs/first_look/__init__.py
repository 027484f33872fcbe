"""What `check_log` adds to the checks of a fit."""
