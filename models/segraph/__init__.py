"""Vertices, edges, counts and failures, held in the neural modules."""
