"""One Markov transition on arrays, and the tuning that chooses its moves."""
