"""The iterations, one to a file, and the loop that runs them."""
