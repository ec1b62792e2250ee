"""Bond percolation: its public function, its result and its methods."""
