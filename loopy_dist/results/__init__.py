"""What all kinds of result share. Each kind's own class is in the folder of its methods.

Start with base.py, whose `Result` is the base class. It wraps the plain data of contents.py, which
also lays that data out for xarray and zarr. saving.py checks paths and writes CSV tables.
summary.py and drawing.py hold the phrases and the curves from which a result prints and plots.
"""
