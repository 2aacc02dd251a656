"""The interfaces of the exchangeable parts, and the set-up that builds them."""
