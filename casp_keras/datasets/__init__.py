"""Generated data, lung CT patches, and their TFDS builders."""
