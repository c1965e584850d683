"""Several samplers on one model: their draws, a table and a picture."""
