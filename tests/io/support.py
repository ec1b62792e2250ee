"""Graphs as plain dicts, and the bytes that other libraries write for them."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp


def edges_of(graph):
    """{(label, label): weight}, each pair once, in the order of the labels' text."""
    matrix, labels = graph.matrix, graph.nodes.tolist()
    assert (matrix != matrix.T).nnz == 0
    upper = sp.triu(matrix, format="coo")
    return {
        tuple(sorted((labels[row], labels[column]), key=str)): weight
        for row, column, weight in zip(upper.row, upper.col, upper.data.tolist(), strict=True)
    }


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def metis_text(matrix):
    lines = [f"{len(matrix)} {np.count_nonzero(np.triu(matrix))} 001"]
    lines += [" ".join(f"{j + 1} {row[j]}" for j in np.flatnonzero(row)) for row in matrix]
    return ("\n".join(lines) + "\n").encode()


def _by_networkx(write):
    return lambda matrix: saved(lambda file: write(nx.from_numpy_array(matrix), file))


def _market(convert, symmetry):
    return lambda m: saved(lambda file: scipy.io.mmwrite(file, convert(m), symmetry=symmetry))


def _matlab(convert, **options):
    return lambda m: saved(lambda file: scipy.io.savemat(file, convert(m), **options))


# Formats that keep every node, and their order. Each takes a dense symmetric matrix.
WRITERS = {
    "gml": _by_networkx(nx.write_gml),
    "graphml": _by_networkx(nx.write_graphml_xml),
    "gexf": _by_networkx(nx.write_gexf),
    "pajek": _by_networkx(nx.write_pajek),
    "metis": metis_text,
    "market symmetric": _market(sp.coo_array, "symmetric"),
    "market general": _market(sp.coo_array, "general"),
    "market array": _market(np.asarray, "general"),
    "market triangle": _market(np.asarray, "symmetric"),
    "savetxt": lambda m: saved(lambda file: np.savetxt(file, m)),
    "pandas adjacency": lambda m: nx.to_pandas_adjacency(nx.from_numpy_array(m)).to_csv().encode(),
    "pandas, no index": lambda m: pd.DataFrame(m).to_csv(index=False).encode(),
    "R matrix": lambda m: pd.DataFrame(m).add_prefix("V").to_csv().encode(),
    "npy": lambda m: saved(lambda file: np.save(file, m)),
    "savez": lambda m: saved(lambda file: np.savez(file, A=m, x=np.arange(3))),
    "csr": lambda m: saved(lambda file: sp.save_npz(file, sp.csr_array(m))),
    "coo": lambda m: saved(lambda file: sp.save_npz(file, sp.coo_matrix(m), compressed=False)),
    "mat dense": _matlab(lambda m: {"H": m, "name": "text", "n": 3}),
    "mat compressed": _matlab(lambda m: {"A": sp.csc_array(m)}, do_compression=True),
    "mat struct": _matlab(lambda m: {"Problem": {"A": sp.csc_array(m), "Zeros": sp.csc_array(m)}}),
}
