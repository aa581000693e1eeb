"""OpenDSS scripts as three-phase circuits."""
