"""Reading the value of Security-Client or Security-Server (RFC 3329 §2.2)."""

Mechanism = dict[str, str]


def best(header: str) -> Mechanism:
    """The parameters of the first mechanism with the highest preference."""
    entries = [dict(part.strip().split("=") for part in entry.split(";")[1:]) for entry in header.split(",")]
    return max(entries, key=lambda entry: float(entry.get("q", 0)))
