"""The application that runs on a node's ARM."""
