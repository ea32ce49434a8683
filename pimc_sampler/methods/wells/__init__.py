"""Hidden wells: the search for them, jumps between them, and how often each was visited."""
