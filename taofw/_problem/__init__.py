"""What the user poses (an application) and what a method sees (a problem)."""
