"""How far an estimate can be trusted: deviations, bad data and errors in the model."""
