"""Reading a trace, and plain means with their errors."""
