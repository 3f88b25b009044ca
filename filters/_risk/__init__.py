"""The risk filter, its certificate, its engines and hostile episodes."""
