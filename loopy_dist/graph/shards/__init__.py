"""Edges that are read in pieces: from many files, from one huge file, or from a table."""
