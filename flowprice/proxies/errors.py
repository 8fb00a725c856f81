"""What can go wrong with a running proxy."""


class ProxyError(Exception):
    """A proxy cannot be read or steered. The message is one sentence for the operator."""


def no_such_backend(proxy: object, word: str, name: str, others: list[str]) -> ProxyError:
    """``word`` is "backend" or "cluster", which is also the URL's option."""
    listed = ", ".join(map(repr, others[:5])) + (" and more" if others[5:] else "")
    return ProxyError(
        f"{proxy} has no {word} {name!r}; name yours with ?{word}=NAME (it has {listed or 'none'})"
    )
