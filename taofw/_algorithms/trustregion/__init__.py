"""What the trust-region methods of several families share: the first radius, and the reduction."""
