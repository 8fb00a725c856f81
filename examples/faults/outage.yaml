# A fault that never heals, because it has no `for`. The run fails at its deadline.
events:
  - {round: 2, kill: node/west}
