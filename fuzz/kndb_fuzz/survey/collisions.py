"""Pairs of values that the server's own hash functions cannot tell apart, found by trying."""

from kndb_harness.running.server import Server

_TRIED = 200_000  # among so many, 32 bits collide about five times
#: For each type, its hash function and the nth value to try. Some of the texts differ in length.
_CANDIDATES = {"text": ("hashtext", "'k' || n"), "int4": ("hashint4", "n")}


def colliding_values(server: Server) -> dict[str, tuple[tuple[str, str], ...]]:
    found = {}
    with server.connect(options="-c work_mem=64MB") as admin:
        for base, (function, value) in _CANDIDATES.items():
            query = f"""
                SELECT (SELECT {value} FROM (SELECT min(n) AS n) one)::text,
                       (SELECT {value} FROM (SELECT max(n) AS n) other)::text
                FROM generate_series(1, {_TRIED}) n
                GROUP BY {function}({value}) HAVING count(*) > 1 ORDER BY 1
            """
            found[base] = tuple(admin.execute(query).fetchall())
    return found
