"""An estimate as a circuit whose power flow gives it back."""
