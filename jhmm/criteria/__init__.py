"""Training criteria, one in each module, all with one signature."""
