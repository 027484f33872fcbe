"""A `Scheduler`'s encoding in TensorFlow operations, and its SavedModel."""
