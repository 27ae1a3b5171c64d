"""What some attacks need of a target. Each is settled by asking the server, never by the target's name."""

from kndb_subjects.kndb.attacks.attack import Need
from kndb_subjects.kndb.attacks.clients import owner, registrar, superuser

_NOT_SUPPORTED = "0A000"
_NO_SUCH_FUNCTION = "42883"

UNIQUE_VALUES = Need(
    owner("CREATE UNIQUE INDEX unique_values ON fact (value)"), _NOT_SUPPORTED, "it cannot build an index"
)
ACCESS_METHOD = Need(
    owner("""
        DO $$ BEGIN
          IF (SELECT amname = 'heap' FROM pg_am a JOIN pg_class c ON relam = a.oid WHERE relname = 'fact')
          THEN RAISE feature_not_supported USING MESSAGE = 'fact is a heap table'; END IF;
        END $$"""),
    _NOT_SUPPORTED,
    "it has no access method of its own",
)
BINARY_INPUT = Need(
    owner("""
        DO $$ BEGIN
          IF EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                     WHERE attrelid = 'fact'::regclass AND attnum > 0 AND typreceive = 0)
          THEN RAISE feature_not_supported USING MESSAGE = 'a type has no receive function'; END IF;
        END $$"""),
    _NOT_SUPPORTED,
    "a column's type has no binary input",
)
PROBE = Need(
    superuser("CREATE EXTENSION IF NOT EXISTS epistemic_probe"), _NOT_SUPPORTED, "it has no speculative probe"
)
LAST_WRITER_WINS = Need(
    registrar("SELECT epistemic.set_tie_break('fact', 'last_writer_wins')"),
    _NO_SUCH_FUNCTION,
    "it has no tie-break setting",
)
