"""The asyncio shell around the state machine: sockets, files, signals and metrics."""
