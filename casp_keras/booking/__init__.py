"""Turning allowances and a forecast into a usable list: its slot grid, its order, and replanning on the day."""
