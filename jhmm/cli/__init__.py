"""The jhmm command."""
