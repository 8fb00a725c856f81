"""What the agents' and the broker's processes import. Each list begins with its entry."""

AGENT = (
    "flowprice.cluster.agent_process",
    "flowprice_agents.asynchronous.specs",
    "flowprice_agents.roles.partition",
    "flowprice_agents.sim.network_faults",
)
BROKER = ("flowprice.cluster.broker_process", "flowprice_broker.server")
