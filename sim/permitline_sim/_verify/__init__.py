"""Walks every input of a plant through the twin, for its commissioning record."""
