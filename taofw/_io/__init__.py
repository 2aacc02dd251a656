"""What a solve reads and shows: files, monitors and plots."""
