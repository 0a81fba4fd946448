"""The analysis of a GITT, pulse by pulse."""
