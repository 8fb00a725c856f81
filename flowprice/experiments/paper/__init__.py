"""The paper's experiments, run through the agents, and its figures beside ours."""
