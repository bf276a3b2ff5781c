"""Reading plant files and signal lists."""
