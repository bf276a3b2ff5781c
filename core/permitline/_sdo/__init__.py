"""What `permitline sdo` needs: objects and values as people write them, and ways to a node."""
