"""Names for an agent's service, volumes and login, whatever the agent itself is called."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from flowprice_protocol.names import role_of, short_name

# Swarm allows 63 characters, the stack's name included.
_MAX_SLUG = 16


def digest(content: str | bytes, length: int = 12) -> str:
    data = content.encode() if isinstance(content, str) else content
    return hashlib.sha256(data).hexdigest()[:length]


def service_names(agents: Sequence[str]) -> dict[str, str]:
    """``node-sn1`` for ``node/SN1``. Names that would then be alike get a hash as a suffix."""
    plain = {agent: _plain(agent) for agent in agents}
    uses = Counter(plain.values())
    # A plain name never has two hyphens in a row, so a suffixed one cannot equal it.
    return {
        agent: name if uses[name] == 1 else f"{name}--{digest(agent, 8)}"
        for agent, name in plain.items()
    }


def _plain(agent: str) -> str:
    letters = unicodedata.normalize("NFKD", short_name(agent)).encode("ascii", "ignore").decode()
    slug = re.sub("[^a-z0-9]+", "-", letters.lower()).strip("-")[:_MAX_SLUG]
    return f"{role_of(agent)}-{slug}".rstrip("-")
