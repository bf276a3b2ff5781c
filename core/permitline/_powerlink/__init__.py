"""Ethernet POWERLINK V2 (EPSG DS 301, and DS 302-C for chaining), free of any I/O."""
