"""Checkpoints: records as plain data, the file that holds them, and when it is used."""
