"""PMU streams in IEEE C37.118.2: frames, captures, live connections, their alignment in time, and a server."""
