"""`compress`: from a request to a plan, through its stages, to a report."""
