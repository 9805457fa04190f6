"""Users, tokens, logging in, and the middleware that checks every request."""
