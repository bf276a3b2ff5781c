"""Capture files, read once from front to back."""
