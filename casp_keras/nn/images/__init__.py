"""The layers that read one image for each job."""
