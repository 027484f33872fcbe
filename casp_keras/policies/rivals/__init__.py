"""The policies that the network has to beat."""
