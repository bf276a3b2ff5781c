"""The interlock engine: from input pins and other nodes' records to the permits."""
