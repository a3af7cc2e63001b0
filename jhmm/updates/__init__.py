"""Statistics, and the rules that turn them into a new model."""
