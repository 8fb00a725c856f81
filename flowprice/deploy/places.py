"""What the images, the generated files and the code in a container agree on."""

USER_ID = 10001

CONFIG = "/etc/flowprice"
PIECES = f"{CONFIG}/pieces"
LOGIN = "/login"
PASSWORD = f"{LOGIN}/password"
AUTHORITY = f"{LOGIN}/ca.pem"
STATE = "/state"
PLAN = f"{STATE}/faults.json"
SCRATCH = "/tmp"
READY = f"{SCRATCH}/ready"
OUT = "/out"
RESULT = f"{OUT}/result.json"
TRACE = f"{OUT}/trace.jsonl"

PART_NAME = "part.json"
SCENARIO_NAME = "scenario.json"

DASHBOARD_PORT = 8750

AGENT_LABEL = "flowprice.agent"
FILE_LABEL = "flowprice.file"
LIVE_LABEL = "flowprice.live"
WORKERS_LABEL = "flowprice.workers"
