"""Corpora, audio, features and batches."""
