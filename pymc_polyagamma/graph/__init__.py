"""Tools on PyTensor graphs: walk, evaluate, compile and watch them. They know of no model."""
