"""Seeded random faults on the twin, judged at the pins. See docs/campaign.md."""
