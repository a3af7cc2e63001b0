"""The command line. Modules import JAX only once a command needs it, so that help comes at once."""
