"""Traces and diagonals of functions of a matrix. docs/functions.md describes the methods."""
