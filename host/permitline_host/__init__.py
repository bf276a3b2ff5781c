"""Reserved for what runs in the control room; the import rules already cover it."""
