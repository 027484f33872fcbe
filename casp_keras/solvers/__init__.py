"""Schedules from scenarios or moments, without features: SAA and DRO on OR-Tools."""
