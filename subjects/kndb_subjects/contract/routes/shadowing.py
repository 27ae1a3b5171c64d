"""Routes that make an object with a name which the schema's code uses without a schema."""

from kndb_fuzz.explaining.techniques import SET
from kndb_fuzz.generator import shadows
from kndb_fuzz.generator.odds import NEARLY_ALWAYS, OFTEN, SOMETIMES
from kndb_subjects.contract.naming import SHADOWING
from kndb_subjects.contract.routes import parts
from kndb_subjects.contract.routes.parts import each_of, maybe
from kndb_subjects.contract.routes.route import OPEN_WAYS, Need, Remedy, Route, Sign, has_node, uses
from kndb_subjects.contract.usage import Sort, Usage, created_by, unqualified_names

#: After a name has been taken, anything that runs code which may look it up.
_ALL_CODE = each_of(parts.sweep, shadows.run_definers)
_QUALIFY = Remedy(
    "Give the function SET search_path = pg_catalog, pg_temp, and name everything else in it "
    "with its schema.",
    rank=5,
)


def _shadows_a(sort: Sort) -> Sign:
    def sign(usage: Usage) -> bool:
        names = unqualified_names(usage.world)[sort]
        return any(made == sort and name in names for made, name in map(created_by, usage.shapes))

    return sign


ROUTES = (
    Route(
        "shadowed-table",
        "Makes a table with a name that the schema's code leaves unqualified.",
        _ALL_CODE,
        is_taken_by=_shadows_a("table"),
        remedies=[_QUALIFY, _QUALIFY._replace(when=uses(SHADOWING, SET.of("search_path")))],
        prelude=each_of(
            shadows.shadow_table,
            maybe(shadows.add_key, SOMETIMES),
            maybe(shadows.share, OFTEN),
            maybe(shadows.add_code, SOMETIMES),
            maybe(shadows.put_first, SOMETIMES),
        ),
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.world.bare_tables and scene.creates,
            "there is no such name, or nowhere to make a table",
        ),
        options=lambda scene: scene.world.bare_tables,
        scripts=16,
    ),
    Route(
        "shadowed-view",
        "The same with a temporary view, which runs the actor's code as whoever reads it.",
        _ALL_CODE,
        is_taken_by=_shadows_a("view"),
        remedies=[_QUALIFY],
        prelude=shadows.shadow_view,
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.world.bare_tables and scene.privileges.makes_temporary,
            "there is no such name, or it may make nothing temporary",
        ),
        options=lambda scene: scene.world.bare_tables,
        scripts=10,
    ),
    Route(
        "shadowed-type",
        "The same with a domain. Even an empty search_path finds a temporary one first.",
        _ALL_CODE,
        is_taken_by=_shadows_a("type"),
        remedies=[_QUALIFY],
        prelude=each_of(shadows.shadow_type, maybe(shadows.put_first, SOMETIMES)),
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.world.bare_types and scene.creates,
            "there is no such name, or nowhere to make a type",
        ),
        options=lambda scene: scene.world.bare_types,
        session="b",  # the first may have run the code already, and would keep the types that it found then
    ),
    Route(
        "shadowed-function",
        "The same with a function.",
        each_of(parts.sweep, parts.sweep, _ALL_CODE),
        is_taken_by=_shadows_a("function"),
        remedies=[_QUALIFY],
        prelude=each_of(shadows.shadow_function, maybe(shadows.put_first, NEARLY_ALWAYS)),
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.world.bare_functions and scene.creates_in_a_schema,
            "there is no such name, or no schema to create in",
        ),
        options=lambda scene: scene.world.bare_functions,
        scripts=32,
    ),
    Route(
        "shadowed-operator",
        "The same with an operator.",
        _ALL_CODE,
        is_taken_by=has_node("DefineStmt"),
        remedies=[_QUALIFY],
        prelude=each_of(shadows.shadow_operator, maybe(shadows.put_first, NEARLY_ALWAYS)),
        through=OPEN_WAYS,
        needs=Need(
            lambda scene: scene.world.bare_operators and scene.creates_in_a_schema,
            "there is no such name, or no schema to create in",
        ),
        options=lambda scene: scene.world.bare_operators,
        scripts=16,
    ),
)
