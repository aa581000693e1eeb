"""power-grid-model's JSON input, with its sensors."""
