"""The whole link in either direction, from bits to LLRs, and its measurement."""
