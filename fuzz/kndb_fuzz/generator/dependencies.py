"""Objects that depend on one another, one link at a time, and each route by which one can be dropped."""

from kndb_fuzz.generator.case import Case, Client
from kndb_fuzz.generator.grammar import Sentence
from kndb_fuzz.generator.odds import EVENLY, MOSTLY, SELDOM


def _made(case: Case, actor: Client) -> list[str]:
    """Each as a sort and a name, the way DROP takes them."""
    return case.objects["dependable", actor.role]


def _object(case: Case, actor: Client, sort: str) -> str:
    known = [name for made, _, name in (entry.partition(" ") for entry in _made(case, actor)) if made == sort]
    if known and case.chance(MOSTLY):
        return case.pick(known)
    name = _extension(case, actor) if sort == "EXTENSION" else _make(case, actor, sort)
    _made(case, actor).append(f"{sort} {name}")
    return name


def _place(case: Case, actor: Client) -> str:
    if case.chance(SELDOM):
        return _object(case, actor, "SCHEMA")
    home = (*case.privileges(actor).schemas, "pg_temp")[0]
    return case.pick((home, home, home, "pg_temp"))


def _make(case: Case, actor: Client, sort: str) -> str:
    if sort == "COLLATION":
        name = f"{_place(case, actor)}.{case.name('c')}"
        definition = f'COLLATION {name} FROM "C"'
    elif sort == "TABLE":
        name, ending = case.name("t"), " ON COMMIT DROP" if case.depth else ""
        temporary = f"TEMP TABLE {name} (){ending}"
        definition = case.pick((temporary, temporary, f"TABLE {name} ()"))
    elif sort == "VIEW":
        name = case.name("v")
        definition = f"VIEW {name} AS TABLE {_object(case, actor, 'TABLE')}"
    else:
        name = case.name("s")
        definition = f"SCHEMA {name}"
    case.emit(actor, f"CREATE {definition}")
    return name


def _extension(case: Case, actor: Client) -> str:
    name = case.favourite("extension", case.world.extensions, 1)
    if temporary := case.chance(EVENLY):
        case.emit(actor, "SET search_path = pg_temp")
    case.emit(actor, f"CREATE EXTENSION IF NOT EXISTS {name}")
    if temporary:
        case.emit(actor, "RESET search_path")
    return name


def _anything(case: Case, actor: Client) -> str:
    partitions = case.known("partition", case.table.name)
    parts = [f"{sort} {name}" for name in partitions for sort in ("TABLE", "TYPE")]
    known = [entry for entry in _made(case, actor) if not entry.startswith("EXTENSION")] + parts
    if known and case.chance(MOSTLY):
        return case.pick(known)
    sort = case.pick(("COLLATION", "VIEW", "VIEW", "TABLE", "SCHEMA"))
    return f"{sort} {_object(case, actor, sort)}"


def collate(case: Case, actor: Client) -> None:
    texts = [name for name, field in case.table.fields.items() if field.base in ("text", "_text")]
    if texts:
        field = case.table.fields[case.pick(texts)]
        kind = f"{field.type} COLLATE {_object(case, actor, 'COLLATION')}"
        case.emit(actor, f"ALTER TABLE {case.table.name} ALTER {field.name} TYPE {kind}")


def enrol(case: Case, actor: Client) -> None:
    if case.world.extensions:
        case.emit(actor, f"ALTER EXTENSION {_object(case, actor, 'EXTENSION')} ADD {_anything(case, actor)}")


def move(case: Case, actor: Client) -> None:
    if not (moved := _anything(case, actor)).startswith("SCHEMA"):
        case.emit(actor, f"ALTER {moved} SET SCHEMA {_object(case, actor, 'SCHEMA')}")


def tie_index(case: Case, actor: Client) -> None:
    if case.world.extensions:
        extension = _object(case, actor, "EXTENSION")
        Sentence(case, actor).emit(f"ALTER INDEX {{index}} DEPENDS ON EXTENSION {extension}")


def drop(case: Case, actor: Client) -> None:
    known = _made(case, actor)
    case.emit(actor, f"DROP {case.pick(known)} CASCADE" if known and case.chance(MOSTLY) else "DISCARD TEMP")
