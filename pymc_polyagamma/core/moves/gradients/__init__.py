"""The boosts, which follow gradients, and the moves that share the joint boost's coordinates."""
