"""One scenario run over a grid of conditions."""
