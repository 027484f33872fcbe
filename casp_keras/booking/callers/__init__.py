"""Booking one caller at a time, into a diary."""
