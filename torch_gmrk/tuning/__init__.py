"""`tune`: the cheapest solver that meets a request."""
