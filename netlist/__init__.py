"""What a circuit is, how it is read from text, and its writer."""
