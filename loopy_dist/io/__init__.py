"""Files and objects to `Entries`, one module per format, and `Entries` to a symmetric matrix."""
