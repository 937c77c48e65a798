"""The loop and its step: a state goes in, and a better one comes out."""
