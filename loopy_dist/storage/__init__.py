"""Bytes, records and checked arrays in a zarr store."""
