"""One module for each everyday verb of the command."""
