"""Changed copies of a circuit."""
