"""The mathematics: functions on arrays, with no sockets, clock or files."""
