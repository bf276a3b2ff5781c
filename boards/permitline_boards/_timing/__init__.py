"""Checks the node's size and speed with open tools."""
