"""The hooks, the registry that they fill, and the interfaces of the parts that they offer."""
