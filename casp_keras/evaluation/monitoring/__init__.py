"""Whether a fitted model still suits newer sessions."""
