"""Monitors that show a solve while it runs."""
