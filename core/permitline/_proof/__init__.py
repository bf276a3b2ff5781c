"""The proof that a plant's sealed tables mean what its files say; docs/proofs.md has the claims.

Nothing here knows how the compiler lowers a rule. The tables are read as `_fabric.tables` describes
them, and the rules as `_rules` defines them.
"""
