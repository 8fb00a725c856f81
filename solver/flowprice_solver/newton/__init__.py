"""One predictor-corrector interior-point round, split by who computes what.

A round steers each flow, and each node's room, toward ``slack * dual = barrier * weight``, and
the barrier weight (nu) falls from round to round. A flow that heads below 0 is clipped by its own
source, so that mostly the capacities bound the common step. The agents and the central solver
run these same parts:

* ``sources``: some sources' sensitivities, directions and step bounds
* ``blocks``: the same for many sources
* ``nodes``: some nodes' prices and step bounds
* ``coordinator``: the node-by-node system that couples them, and the choice of barrier weight

docs/newton.md derives the method, and gives the reason for each constant.
"""
