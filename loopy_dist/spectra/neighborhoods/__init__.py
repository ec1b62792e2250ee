"""The spectral density by Cantwell and Newman's method: messages between neighborhoods.

Start with method.py, which has the model and its forecast. compiler.py turns a block's
neighborhoods into a list of eliminations, once, and sweep.py runs that list in every sweep.
"""
