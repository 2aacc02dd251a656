"""The built-in line searches, and the projected path that they all walk."""
