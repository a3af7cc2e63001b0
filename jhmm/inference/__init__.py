"""Recursions over a graph and a matrix of log-likelihoods."""
