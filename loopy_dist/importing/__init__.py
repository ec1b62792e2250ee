"""Importing: from edge files to a saved graph with its tiles, on the workers."""
