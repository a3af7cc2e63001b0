"""Decoding, alignment and error rates."""
