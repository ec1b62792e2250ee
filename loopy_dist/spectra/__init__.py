"""The spectral density: its public function, its result and its methods."""
