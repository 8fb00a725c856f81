"""The paper's stochastic count experiment: routing steered by sampled arrivals."""
