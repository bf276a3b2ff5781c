"""The POWERLINK data link layer (EPSG DS 301 clause 4), for an MN or a CN."""
