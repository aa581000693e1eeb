"""How far an estimate can be trusted: deviations and bad data."""
