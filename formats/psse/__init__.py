"""PSS/E power-flow data."""
