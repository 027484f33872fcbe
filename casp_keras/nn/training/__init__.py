"""How `Scheduler` trains its models."""
