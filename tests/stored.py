"""What a stored folder or result holds, for comparing it with another."""


def files(folder):
    """Every file with its content, and every folder."""
    paths = folder.rglob("*")
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in paths}


def keys(data, prefix=""):
    found = set()
    for key, value in data.items():
        found |= {prefix + key} | (keys(value, f"{prefix}{key}.") if type(value) is dict else set())
    return found
