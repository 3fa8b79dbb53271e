"""`fit`: maximum likelihood for a model with a few parameters, built on the public solves."""
