"""A chain: its start, the order of its moves, and the tuning that chooses among them."""
