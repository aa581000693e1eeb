"""Modified nodal analysis: stamps to a network to equations."""
