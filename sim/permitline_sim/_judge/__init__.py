"""Judges a run by the safety rules, from its pins. docs/campaign.md gives the method.

It knows the plant file, the scenario, `pins.csv` and what `permitline plan --json` prints. It must
not share a mistake with the product, so it imports nothing of the compiler, the model or the
response analysis, and evaluates the rules itself.
"""
