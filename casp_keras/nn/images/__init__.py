"""The models that read one image for each job."""
