"""From files and tables to validated jobs and sessions."""
