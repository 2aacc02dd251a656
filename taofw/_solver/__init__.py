"""The loop around a method: stopping, reporting and checkpoints."""
