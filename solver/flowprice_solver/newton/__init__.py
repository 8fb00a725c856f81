"""One predictor-corrector interior-point round, split by who computes what.

Every inequality (a flow above 0, a route or a node below its capacity) is a ``Wall``. A round
steers each wall toward ``slack * dual = barrier * weight``, and the barrier weight (nu) falls
from round to round. The agents and the central solver run these same three parts:

* ``sources``: some sources' sensitivities, directions and step bounds
* ``nodes``: some nodes' prices and step bounds
* ``steering``: the node-by-node system that couples them, and the choice of barrier weight
"""
