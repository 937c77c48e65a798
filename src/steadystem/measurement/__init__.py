"""What is read from a finished fit. Nothing here moves an atom."""
