"""The acoustic model's pytrees, and its emission scores."""
