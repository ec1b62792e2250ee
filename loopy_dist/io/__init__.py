"""Reading graphs from files, tables and other libraries' objects. Start at `reading.py`.

Every source becomes `Entries`, its edges as it lists them, and `entries.py` turns those into a
symmetric matrix. Edge lists take the longest way, which `import_graph` shares:

1. `files.py` lists the files and decompresses them, and `formats.py` detects their format.
2. `text.py` splits text into rows, and `layout.py` finds the header.
3. `columns.py` chooses the columns of the nodes and weights, by the rules in `names.py`.
4. `sources.py` cuts the source into parts that can be read in parallel.
5. `tables.py` converts each part's cells (`cells.py`) to edges, and joins them.

The other formats are read whole, by `matrix_market.py`, `adjacency.py`, `pajek.py`, `dense.py`,
`attributes.py` and `arrays.py`. `objects.py` takes matrices and graphs that are in memory.
"""
