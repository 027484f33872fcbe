"""What to expect of lists that somebody else has booked, and which job to move."""
