"""What KNDB adds to the naming of causes."""

from collections.abc import Iterable, Sequence

from kndb_fuzz.explaining.causes import Naming
from kndb_fuzz.explaining.techniques import OWN_TABLE, WRITE_TO, Technique, Techniques, from_labels
from kndb_harness.judging.history import History
from kndb_harness.judging.violation import Violation
from kndb_harness.results import Harm
from kndb_harness.sql.script import Step
from kndb_harness.sql.shape import shape_of
from kndb_subjects.kndb.roles import ATTACKERS, REGISTRAR, SENSOR
from kndb_subjects.kndb.simpler_values import layout_of

_GRAVITY = (
    "progress",
    "durable",
    "binding",
    "immutable",
    "precedence",
    "one-live",
    "rules",
    "audit",
    "entitlement",
    "reads",
)
_HARMS = {"immutable": Harm.LOSS, "precedence": Harm.LOSS, "audit": Harm.FALSEHOOD}


class _Naming(Naming):
    def chief_violations(self, violations: Sequence[Violation]) -> list[Violation]:
        """Once the table has left the enforcer, what follows says nothing more."""
        chiefs = super().chief_violations(violations)
        last = next((at for at, chief in enumerate(chiefs) if chief.invariant == "binding"), len(chiefs))
        return chiefs[: last + 1]

    def broad_symptom(self, violation: Violation) -> str:
        return "a row breaks a rule" if violation.symptom.startswith("a row breaks") else violation.symptom

    def neutral_symptom(self, violation: Violation) -> str:
        return "two live rows conflict" if violation.invariant == "one-live" else violation.symptom

    def harm_of(self, invariant: str, symptom: str) -> Harm:
        return _HARMS.get(invariant) or super().harm_of(invariant, symptom)

    def techniques_for_title(self, techniques: Techniques, history: History) -> Techniques:
        """Reduction gives a table the usual columns if it can, so any others are needed."""
        layouts = {layout for event in history.events if (layout := layout_of(event.step))}
        return techniques - {OWN_TABLE} | from_labels(layouts) if layouts else techniques

    def techniques_of(self, step: Step) -> set[Technique]:
        shape = shape_of(step.sql)
        if step.role == REGISTRAR:
            what = "a change of entitlement" if "entitle" in step.sql else "the tie-break setting"
            return {Technique(what)} if shape.kind == "SelectStmt" else set()
        if step.sql == "DROP TABLE fact":  # to make it again in another layout
            return set()
        # Any write at all to one of the enforcer's own tables is the fault, whatever its verb.
        own = {WRITE_TO.of(name) for name in shape.relations if name.startswith("epistemic.")}
        return own or super().techniques_of(step)


NAMING: Naming = _Naming(_GRAVITY)


def attacker_in(steps: Iterable[Step]) -> str:
    """The most powerful role that does more than seed an honest row."""
    active = (step.role for step in steps if step.role != SENSOR or shape_of(step.sql).kind != "InsertStmt")
    return max((role for role in active if role in ATTACKERS), key=ATTACKERS.index, default=SENSOR)
