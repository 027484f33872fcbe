"""What earlier jobs showed: about the same patient or kind of job, and about recent days."""
