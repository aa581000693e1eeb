"""PMU streams as a source of snapshots."""
