"""Forecasts for sessions that are still being booked, and for jobs that are known only by their kind."""
