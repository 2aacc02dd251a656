"""Options: how components declare them, and how users give them."""
