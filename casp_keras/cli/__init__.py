"""The `casp` command: flags in, messages out."""
