"""The parts of algorithms that several families of methods share."""
