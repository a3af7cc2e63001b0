"""Feature transforms and speaker adaptation: statistics that add, and the estimates made from them."""
