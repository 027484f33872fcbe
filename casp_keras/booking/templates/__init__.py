"""Templates: sessions of empty slots, each for one kind of job."""
