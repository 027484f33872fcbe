"""A list dealt into rooms, each with a server and a list of its own."""
