"""The hooks that plugins implement, and the registry that they fill."""
