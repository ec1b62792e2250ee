"""Neighborhoods, their pieces and their messages, for spectra and percolation alike."""
