"""What the step, `sample` and the cluster share: starting chains, running them, and the result."""
