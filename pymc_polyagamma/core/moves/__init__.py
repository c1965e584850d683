"""The moves. Each leaves the posterior exactly invariant."""
