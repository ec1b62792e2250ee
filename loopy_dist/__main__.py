"""``python -m loopy_dist`` is the ``loopy-dist`` command."""

from loopy_dist.cli import main

if __name__ == "__main__":
    main()
