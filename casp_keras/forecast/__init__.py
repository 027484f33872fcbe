"""From a job's features to its duration and its chance of coming."""
