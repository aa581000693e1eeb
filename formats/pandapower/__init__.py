"""pandapower networks and their measurements."""
