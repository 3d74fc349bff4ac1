"""The wire formats, and the node as a state machine with no sockets, clock or files."""
