"""When a solve with no terms on Kx ends, and with which status."""
