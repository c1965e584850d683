"""Chains and row shards on other processes and machines. Dask is imported only where it is used."""
