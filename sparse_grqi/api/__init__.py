"""The front doors: each checks its arguments, chooses a plan, runs it and builds the result."""
