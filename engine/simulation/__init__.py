"""Made-up meters and noise, and PMU placement."""
