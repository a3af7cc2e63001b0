"""The training loop, recipes and saved models."""
