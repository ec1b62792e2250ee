"""Reading and writing stores: folders, URLs or memory, in zarr's layout. It knows no job.

Start with `location`, whose `Location` is a store's address with plain reads and writes of keys.
`backends` adapts those to file systems and to object stores. On top of it, `records` has
checksummed scratch data, `arrays` has zarr arrays that detect damage, and `documents` has the root
document. `publishing` makes a new store or file appear whole or not at all.
"""
