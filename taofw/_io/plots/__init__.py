"""Pictures of results. Matplotlib is optional, and imported when one is drawn."""
