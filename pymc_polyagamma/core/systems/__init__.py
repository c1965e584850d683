"""One system's log density as compiled code sees it, and the Gaussians that stand in for it."""
