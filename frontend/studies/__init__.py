"""Many snapshots of one circuit: sources, the runner that solves them, and the sinks that take their records."""
