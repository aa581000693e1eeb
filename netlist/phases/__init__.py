"""From a three-phase circuit to the one that the engine solves, whose buses are nodes and branches conductors."""
