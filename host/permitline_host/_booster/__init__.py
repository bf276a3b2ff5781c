"""The booster example. docs/booster.md describes it."""
