"""Installs a plant on its boards over SSH. docs/deploy.md has the steps, and why."""
