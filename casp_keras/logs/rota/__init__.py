"""A rota: the hours of each session, by weekday or by date, and the days off."""
