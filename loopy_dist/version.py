"""The release of the package, which stores record and workers must share."""

__version__ = "0.3.0.dev0"
