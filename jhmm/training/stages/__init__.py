"""The stages of a plan. Each takes a model and data, and returns a model."""
