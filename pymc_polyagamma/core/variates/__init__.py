"""Exact Pólya-Gamma variates, and the random stream that all compiled code draws from."""
