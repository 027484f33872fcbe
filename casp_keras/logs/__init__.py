"""A table as checked jobs and sessions, and what it shows of how they ran."""
