"""The analysis file: its keys, checks and limits, read into one immutable `Analysis`."""
