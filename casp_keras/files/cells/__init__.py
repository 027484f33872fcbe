"""The spellings of labels, numbers, dates and times."""
